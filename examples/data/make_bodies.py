"""Writes a table of bodies, and noisy surveys of a buried block and of a basin."""

from pathlib import Path

import numpy as np

from jaxinv import bodies
from jaxinv.io.meshes import ubc

BODIES = """shape,easting,northing,upward,radius,bottom,top,width,dip,strike,density,susceptibility
sphere,-400,300,-250,150,,,,,,600,0.02
vertical_cylinder,500,500,,120,-600,-100,,,,-400,0
thick_sheet,300,-400,,,-500,-80,60,70,50,300,0.05
"""
BLOCK = [-50, 350, -350, 50, -450, -150]  # 500 kg/m³ and 0.05 SI
INDUCING = (50_000, 60, 20)


def main() -> None:
    folder, rng = Path(__file__).parent, np.random.default_rng(0)
    (folder / "bodies.csv").write_text(BODIES)

    def write(name: str, points: np.ndarray, gravity: np.ndarray, sigma: float) -> None:
        table = np.column_stack([*points, gravity + rng.normal(0, sigma, gravity.size), 0 * gravity + sigma])
        header = "easting,northing,upward,gravity_mgal,sigma_mgal"
        np.savetxt(folder / name, table, "%.1f,%.1f,%.1f,%.4f,%.3g", header=header, comments="")

    east, north = np.array(np.meshgrid(*[np.linspace(-1000, 1000, 17)] * 2)).reshape(2, -1)
    points = np.array(
        [east + rng.uniform(-40, 40, east.size), north + rng.uniform(-40, 40, east.size), 0 * east + 20]
    ).round(1)
    write("block-gravity.csv", points, bodies.prism_gravity(points, BLOCK, 500), 0.015)
    magnetization = bodies.magnetize(0.05, inducing=INDUCING)
    total = bodies.prism_magnetic(points, BLOCK, magnetization, field="total", direction=INDUCING[1:])
    noisy = (total + rng.normal(0, 2, total.size)).round(2)
    ubc.write_points(folder / "block-magnetic.mag", *points, noisy, 2.0, inducing=INDUCING)

    edges = np.linspace(-6000, 6000, 241)
    floor = -900 * np.exp(-(((edges[1:] + edges[:-1]) / 2 / 2000) ** 2))
    basin = np.column_stack(np.broadcast_arrays(edges[:-1], edges[1:], -1e7, 1e7, floor, 0))
    profile = np.array(np.broadcast_arrays(np.linspace(-6000, 6000, 49), 0, 0))
    write("bodies-basin.csv", profile, bodies.prism_gravity(profile, basin, -400), 0.1)


if __name__ == "__main__":
    main()
