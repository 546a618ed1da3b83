"""Fit gravity and seismic first arrivals together.

Gravity over a basin fixes the product of its depth and density contrast far better than either. Arrivals along
a line in the basin fix its depth and say nothing of density. One objective over both domains finds all.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv import bodies, minimize, traveltime

NAMES = ("depth (km)", "density contrast (g/cm³)", "speed of the fill (km/s)", "speed of the basement (km/s)")
TRUTH = np.array([0.8, -0.35, 2.2, 4.8])
STATIONS = (np.linspace(-15e3, 15e3, 30), np.zeros(30), np.ones(30))
OFFSETS = np.linspace(0.2, 7, 24)
SIGMA = np.r_[np.full(30, 0.3), np.full(24, 0.01)]  # mGal, then seconds


def forward(unknowns):
    depth, contrast, fill, basement = unknowns
    basin = jnp.array([[-10e3, 10e3, -30e3, 30e3, -1e3 * depth, 0]])
    gravity = bodies.prism_gravity(STATIONS, basin, 1e3 * contrast[None])
    nodes, speeds = jnp.array([0, depth, depth, 10]), jnp.array([fill, fill, basement, basement])
    return jnp.concatenate([gravity, traveltime.arrivals(nodes, speeds, OFFSETS).time])


@jax.jit
def solve(observed):
    start = jnp.array([0.5, -0.2, 2.0, 4.0])
    return minimize.levenberg_marquardt(lambda unknowns: (forward(unknowns) - observed) / SIGMA, start).x


def main():
    with jax.enable_x64(True):
        observed = jax.jit(forward)(TRUTH) + SIGMA * np.random.default_rng(0).normal(size=SIGMA.size)
        found = np.asarray(solve(observed))
        jacobian = np.asarray(jax.jit(jax.jacfwd(forward))(found)) / SIGMA[:, None]
    errors = np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    for name, value, error, truth in zip(NAMES, found, errors, TRUTH):
        print(f"{name}: {value:.3f} ± {error:.3f}; true {truth}")
    alone = np.linalg.inv(jacobian[:30, :2].T @ jacobian[:30, :2])[1, 1] ** 0.5
    print(f"from gravity alone, the error of the contrast would be {alone:.3f}")
    return found, errors, alone


if __name__ == "__main__":
    main()
