"""Solves with a plan in UTM coordinates, and the methods of each kind of operator."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxinv import bodies, volume
from tests.traceable.case import Case

EAST, NORTH, INDUCING = 5e5, 7e6, (50_000, 60, -25)
EDGES = np.linspace(-400, 400, 9)
MESH = volume.Mesh(EAST + EDGES, NORTH + EDGES, np.array([-450.0, -300, -200, -100, 0]))
POINTS = np.array(np.broadcast_arrays(*MESH.centres[:2], 30.0))[:, 1:-1, 1:-1].reshape(3, -1)
BLOCK = [EAST - 80, EAST + 170, NORTH - 160, NORTH + 90, -280, -110]
NOISE = np.random.default_rng(0).normal(size=36)
GRAVITY = bodies.prism_gravity(POINTS, BLOCK, 500) + 0.01 * NOISE
MAGNETIZATION = bodies.magnetize(0.05, inducing=INDUCING)
TOTAL = bodies.prism_magnetic(POINTS, BLOCK, MAGNETIZATION, field="total", direction=INDUCING[1:]) + 3 * NOISE
MODEL = np.random.default_rng(1).uniform(10, 50, MESH.shape)


@functools.cache
def plan(**options):
    return volume.plan(POINTS, **{"sigma": 0.01, "mesh": MESH} | options)


@functools.cache
def operator(method):
    return volume.operator(MESH, POINTS, method=method)


def solved(values, given=None, **options):
    result = volume.solve(plan(**options), values, **given or {})
    return result.model, result.status


def with_prior(x):
    given = {"reference": x[:-3].reshape(MESH.shape), "lower": x[-3], "upper": x[-2], "misfit": x[-1]}
    return solved(GRAVITY.astype(x.dtype), given, lower=0)


def with_direction(values):
    result = volume.solve(plan(sigma=3, inducing=INDUCING, vector=True), values)
    # Scaled so that the model and the angles count alike.
    return jnp.append(result.magnetization, jnp.stack(result.direction) / 60), result.status


CASES = {
    "solve": Case(solved, GRAVITY),
    "solve: given α": Case(lambda x: solved(x[1:], {"alpha": x[0]}), np.append(1e-3, GRAVITY)),
    "solve: bounds, reference and misfit": Case(with_prior, np.append(MODEL / 4, [-5, 120, 1.5]), 1e-3),
    "solve: compact, magnetic, FFT": Case(
        lambda x: solved(x, sigma=3, inducing=INDUCING, compact=1, method="fft"), TOTAL, 1e-3
    ),
    "solve: vector, with a level": Case(with_direction, TOTAL + 200, 1e-3),
}
for method in ("stored", "matrix-free", "fft"):
    for name, x in {"forward": MODEL, "adjoint": GRAVITY, "sensitivity": GRAVITY}.items():
        CASES[f"Operator.{name}: {method}"] = Case(
            lambda x, method=method, name=name: getattr(operator(method), name)(x), x
        )
