"""Fields of prisms beside Harmonica: arbitrary ones, the cells of a mesh, and a mesh under a grid by FFT."""

import harmonica
import jax
import numpy as np

from bench._harness import Timing, figure, speedup, timed
from jaxinv import bodies, volume


def _harmonica(points: np.ndarray, prisms: np.ndarray, density: np.ndarray, repeats: int = 1) -> Timing:
    harmonica.prism_gravity(points[:, :2].copy(), prisms[:2], density[:2], field="g_z")  # compiles it
    return timed(
        lambda: harmonica.prism_gravity(points, prisms, density, field="g_z", disable_checks=True), repeats
    )


def _compare(name: str, ours: Timing, peer: Timing, at_least: float | None) -> None:
    speedup(f"{name}, times faster than Harmonica", ours, peer, at_least=at_least)
    difference = np.abs(ours.result - peer.result).max() / np.abs(peer.result).max()
    figure(f"{name}, relative difference", difference, at_most=1e-9)


def _scattered(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform([0, 0, 10], [6400, 6400, 60], (count, 3)).T.copy()


def arbitrary(rng: np.random.Generator) -> None:
    points, low = _scattered(rng, 2048), rng.uniform([0, 0, -2000], [6400, 6400, -400], (2048, 3))
    prisms = np.stack([low, low + rng.uniform(50, 400, low.shape)], axis=-1).reshape(-1, 6)
    density = rng.normal(0, 300, len(prisms))
    ours = timed(lambda: bodies.prism_gravity(points, prisms, density))
    _compare("bodies: g_z of 2,048 prisms at 2,048 points", ours, _harmonica(points, prisms, density), 5)

    vectors = tuple(rng.normal(0, 1, (3, len(prisms))))
    ours = timed(lambda: np.array(bodies.prism_magnetic(points, prisms, vectors)))
    peer = timed(
        lambda: np.array(harmonica.prism_magnetic(points, prisms, vectors, "b", disable_checks=True)), 1
    )
    _compare("bodies: their magnetic field", ours, peer, 5)


def _on_mesh(mesh: volume.Mesh, points: np.ndarray, model: np.ndarray, method: str) -> Timing:
    """From the geometry to the data: building the operator counts."""
    return timed(lambda: volume.operator(mesh, points, method=method).forward(model))


def meshes(rng: np.random.Generator) -> None:
    mesh = volume.Mesh(np.linspace(0, 6400, 33), np.linspace(0, 6400, 33), np.linspace(-1600, 0, 17))
    model, points = rng.normal(0, 300, mesh.size), _scattered(rng, 1024)
    peer = _harmonica(points, mesh.prisms, model, 0)
    _compare("bodies: 16,384 cells at 1,024 points", _on_mesh(mesh, points, model, "matrix-free"), peer, 8)

    points = np.array(np.broadcast_arrays(*mesh.centres[:2], 30.0)).reshape(3, -1)
    peer = _harmonica(points, mesh.prisms, model, 0)
    _compare(
        "bodies: those cells under a 32×32 grid, by FFT", _on_mesh(mesh, points, model, "fft"), peer, 100
    )


def main() -> None:
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        arbitrary(rng)
        meshes(rng)


if __name__ == "__main__":
    main()
