"""Writes asteroid.obj, asteroid.csv and planet.gfc: made-up bodies for `jaxinv potential`."""

from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

HERE = Path(__file__).parent


def asteroid(count: int = 400) -> None:
    """A bent, waisted body 4 km long that turns in 6 hours. Its field is that of five masses along it."""
    k = np.arange(count) + 0.5
    x, turn = 1 - 2 * k / count, np.pi * (1 + 5**0.5) * k
    up = np.column_stack([x, np.sqrt(1 - x * x) * np.cos(turn), np.sqrt(1 - x * x) * np.sin(turn)])
    faces = ConvexHull(up).simplices
    faces = np.where(np.linalg.det(up[faces])[:, None] > 0, faces, faces[:, ::-1])
    width = 0.9 + 0.45 * x * x + 0.1 * x
    points = np.round(
        1000 * np.column_stack([2 * x, width * up[:, 1] + 0.25 * x * x, 0.9 * width * up[:, 2]]), 1
    )
    along = np.linspace(-0.6, 0.6, 5)
    rays = 1000 * np.column_stack([2 * along, 0.25 * along**2, [0, 0.1, 0, -0.1, 0.05]]) - points[:, None]
    pulls = (
        np.array([170, 220, 230, 250, 230])[:, None] * rays / np.linalg.norm(rays, axis=2, keepdims=True) ** 3
    )
    gravity = np.linalg.norm(pulls.sum(1) + (2 * np.pi / 21600) ** 2 * points * [1, 1, 0], axis=1)
    lines = ["# A made-up asteroid, in metres"] + ["v {:g} {:g} {:g}".format(*point) for point in points]
    (HERE / "asteroid.obj").write_text(
        "\n".join(lines + ["f {} {} {}".format(*face) for face in faces + 1]) + "\n"
    )
    (HERE / "asteroid.csv").write_text(
        "gravity_mGal\n" + "".join(f"{1e5 * value:.5f}\n" for value in gravity)
    )


def planet(degree: int = 12) -> None:
    """The Earth's mass and flattening, with random coefficients whose size follows Kaula's rule."""
    rng = np.random.default_rng(3)
    lines = [
        "A made-up model: only its mass, radius and flattening are the Earth's.",
        "begin_of_head",
        "product_type gravity_field",
        "modelname planet",
        "earth_gravity_constant 3.986004418e14",
        "radius 6378137.0",
        f"max_degree {degree}",
        "errors no",
        "norm fully_normalized",
        "end_of_head",
        "gfc 0 0 1.0 0.0",
    ]
    for n in range(2, degree + 1):
        for m in range(n + 1):
            c, s = rng.normal(size=2) * 0.7e-5 / n**2
            lines.append(f"gfc {n} {m} {-4.84167e-4 if (n, m) == (2, 0) else c:.6e} {s if m else 0:.6e}")
    (HERE / "planet.gfc").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    asteroid()
    planet()
