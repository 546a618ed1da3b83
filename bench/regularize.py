"""Against SciPy and PyLops: python -m bench.regularize [rows] [nonnegative] [deconvolve]"""

import sys

import numpy as np
from scipy import ndimage, optimize, signal

from bench._harness import figure, speedup, timed
from jaxinv import regularize

COUNT = 10_000


def blur(m: int, n: int, depth: float) -> np.ndarray:
    """The attraction at m stations of n buried masses."""
    offset = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
    return depth * (depth**2 + offset**2) ** -1.5 / n


def bumps(rng: np.random.Generator, n: int) -> np.ndarray:
    centre, width = rng.uniform(0.1, 0.9, (2, COUNT, 1)), rng.uniform(0.03, 0.12, (2, COUNT, 1))
    return np.exp(-(((np.linspace(0, 1, n) - centre) / width) ** 2)).sum(axis=0)


def rows() -> None:
    rng = np.random.default_rng(0)
    A = blur(200, 200, 0.1)
    error = rng.normal(size=(COUNT, 200)) * 10 ** rng.uniform(-3, -1, (COUNT, 1))
    data, noise = bumps(rng, 200) @ A.T + error, np.linalg.norm(error, axis=1)

    def loop() -> np.ndarray:
        U, s, Vt = np.linalg.svd(A)
        s2, x = s**2, np.empty((COUNT, 200))

        def gap(t: float, beta: np.ndarray, delta: float) -> float:
            residual = beta / (1 + s2 * np.exp(-t))
            return residual @ residual - delta**2

        for row in range(COUNT):
            beta = data[row] @ U
            alpha = np.exp(optimize.brentq(gap, -40, 20, args=(beta, noise[row]), xtol=1e-10))
            x[row] = (s * beta / (s2 + alpha)) @ Vt
        return x

    ours, peer = timed(lambda: regularize.tikhonov(A, data, noise=noise).x, 5), timed(loop, 1)
    speedup("10,000 right-hand sides, 200×200, α by discrepancy: times SciPy", ours, peer, at_least=20)
    figure("largest difference from SciPy", np.abs(ours.result - peer.result).max(), at_most=1e-8)


def nonnegative() -> None:
    rng = np.random.default_rng(1)
    truth = bumps(rng, 50)
    cases = {
        "random 100×50": (rng.normal(size=(100, 50)), 0.0),
        "ill-posed 50×50, α given": (blur(50, 50, 0.1), 1e-2),
        "ill-posed 50×50, α = 0": (blur(50, 50, 0.1), 0.0),
    }
    for name, (A, alpha) in cases.items():
        _nonnegative(name, A, truth @ A.T + 0.05 * rng.normal(size=(COUNT, len(A))), alpha)


def _nonnegative(name: str, A: np.ndarray, data: np.ndarray, alpha: float) -> None:
    stack = np.vstack([A, alpha**0.5 * np.eye(50)]) if alpha else A
    padded = np.pad(data, ((0, 0), (0, len(stack) - len(A))))
    ours = timed(lambda: regularize.tikhonov(A, data, alpha=alpha, constraint="nonnegative").x, 1)
    peer = timed(lambda: np.array([optimize.nnls(stack, row)[0] for row in padded]), 0)
    speedup(f"10,000 non-negative problems, {name}: times scipy.optimize.nnls", ours, peer, at_least=1)
    figure("largest difference from SciPy", np.abs(ours.result - peer.result).max(), at_most=1e-6)


def deconvolve(n: int = 2048) -> None:
    """The scene is zero outside the frame, as PyLops assumes. PyLops is told when to stop, from the truth."""
    import pylops

    rng = np.random.default_rng(2)
    fade = signal.windows.tukey(n, 0.05)
    truth = (ndimage.gaussian_filter(rng.normal(size=(n, n)), 5) > 0.02) * np.outer(fade, fade)
    taps = signal.windows.gaussian(25, 3)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    error = 0.003 * rng.normal(size=(n, n))
    data, noise = signal.fftconvolve(truth, kernel, "same") + error, np.linalg.norm(error)

    def distance(x: np.ndarray) -> float:
        return float(np.linalg.norm(x.reshape(n, n) - truth) / np.linalg.norm(truth))

    ours = timed(lambda: regularize.deconvolve(data, kernel, noise=noise).x, 2)
    goal = distance(ours.result)

    def iterate() -> tuple[float, int]:
        solver = pylops.optimization.cls_basic.CGLS(
            pylops.signalprocessing.Convolve2D((n, n), kernel, offset=(12, 12), method="fft")
        )
        x = solver.setup(data.ravel(), niter=200, tol=0)
        while distance(x) > goal and solver.iiter < 200:
            x = solver.step(x)
        return distance(x), solver.iiter

    peer = timed(iterate, 0)
    speedup(f"{n}² deconvolution with α chosen: times PyLops at equal error", ours, peer, at_least=10)
    figure("relative error", goal, note=f"PyLops {peer.result[0]:.4f} after {peer.result[1]} CGLS steps")


def main() -> None:
    for part in (rows, nonnegative, deconvolve):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
