"""Mie efficiencies of 100,000 spheres, beside miepython with its JIT on."""

import os

import jax
import numpy as np

from bench._harness import figure, speedup, timed
from jaxinv.aerosol import mie


def main():
    os.environ["MIEPYTHON_USE_JIT"] = "1"
    import miepython

    rng = np.random.default_rng(0)
    count = 100_000
    m = rng.uniform(1.3, 1.7, count) - 1j * 10 ** rng.uniform(-5, 0, count)
    spread = np.exp(rng.uniform(np.log(0.1), np.log(300), count))
    for name, x in [("even in ln x", spread), ("even in x", rng.uniform(0.1, 300, count))]:
        ours = timed(lambda x=x: mie(m, x))
        peer = timed(lambda x=x: miepython.efficiencies_mx(m, x), repeats=1)
        speedup(f"100,000 spheres, x from 0.1 to 300, {name}, over miepython", ours, peer, at_least=2)
        pairs = zip((ours.result.qext, ours.result.qsca, ours.result.g), np.array(peer.result)[[0, 1, 3]])
        figure("  largest relative difference", max(np.abs(a / b - 1).max() for a, b in pairs), at_most=1e-8)

    plain = timed(lambda: mie(m, spread)).seconds
    figure(
        "Time with one sphere of x = 10,000 added, relative",
        timed(lambda: mie(m, np.r_[1e4, spread[1:]])).seconds / plain,
    )
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda m, x: mie(m, x).qext.sum(), argnums=(0, 1)))
        figure(
            "Time with derivatives by m and x, relative",
            timed(lambda: gradient(m, spread), 1).seconds / plain,
        )
        figure(
            "Second derivative against finite differences, relative error", curvature_error(), at_most=1e-5
        )


def curvature_error():
    def qext(p):
        return mie(p[0] + 1j * p[1], p[2]).qext

    p, direction = np.array([1.5, 0.05, 3.0]), np.array([0.3, 0.1, 1.0])
    values = [qext(p + 1e-4 * k * direction) for k in (-1, 0, 1)]
    return abs(direction @ jax.jit(jax.hessian(qext))(p) @ direction / (np.diff(values, 2)[0] / 1e-8) - 1)


if __name__ == "__main__":
    main()
