"""`volume.solve` under JAX: the cost of a gradient, and a batch beside 64 calls of the first release."""

import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench._harness import figure, timed
from bench._process import RELEASE, _source, process, scratch
from jaxinv import bodies, volume

BATCH = 64
PRECISIONS = ("float32", "float64")
_RELEASED = """
import sys, time, warnings
import numpy as np
from jaxinv import volume
warnings.simplefilter("ignore")
case = np.load(sys.argv[1], allow_pickle=False)
options = {name: case[name].tolist() for name in ("sigma", "lower", "inducing") if name in case}
mesh, points = volume.Mesh(*(case[name] for name in ("easting", "northing", "upward"))), case["points"]
def invert(values):
    return volume.invert(points, values, mesh=mesh, topography=0, **options).model
invert(case["values"][0])
start = time.perf_counter()
models = [invert(values) for values in case["values"]]
np.savez(sys.argv[2], seconds=time.perf_counter() - start, models=models)
"""


class Problem(NamedTuple):
    points: np.ndarray
    values: np.ndarray  # a row for each survey
    options: dict[str, Any]


def problem(gridded: bool, bounded: bool, signal: float = 50) -> Problem:
    """Blocks at random places, under 400 scattered gravity stations or a magnetic grid of 32×32, in UTM.

    `signal` is the median peak of the anomalies over the noise.
    """
    rng, origin = np.random.default_rng(0), np.array([5e5, 7e6, 0])
    axis = np.linspace(-1550, 1550, 32)
    places = np.reshape(np.meshgrid(axis, axis), (2, -1)) if gridded else rng.uniform(-1550, 1550, (2, 400))
    points = np.vstack([places, np.full(places.shape[1], 30.0)]) + origin[:, None]
    centres = origin + rng.uniform((-700, -700, -500), (700, 700, -300), (BATCH, 3))
    halves = rng.uniform((150, 150, 80), (350, 350, 150), (BATCH, 3))
    blocks = np.stack([centres - halves, centres + halves], axis=-1).reshape(BATCH, 6)
    options: dict[str, Any] = {"lower": 0.0} if bounded else {}
    if gridded:
        options["inducing"] = inducing = 50_000.0, 60.0, 10.0
        moment = bodies.magnetize(0.05, inducing=inducing)
        field = {"field": "total", "direction": inducing[1:]}
        clean = np.array([bodies.prism_magnetic(points, block, moment, **field) for block in blocks])
    else:
        clean = np.array([bodies.prism_gravity(points, block, 400) for block in blocks])
    options["sigma"] = sigma = float(np.median(np.abs(clean).max(axis=1))) / signal
    return Problem(points, clean + sigma * rng.normal(size=clean.shape), options)


def planned(case: Problem) -> volume.Plan:
    return volume.plan(case.points, topography=0, cell=100, **case.options)


def gradient_cost(name: str, case: Problem, plan: volume.Plan) -> None:
    def loss(values: jax.Array, plan: volume.Plan) -> jax.Array:
        return jnp.mean(volume.solve(plan, values).model ** 2)

    for precision in PRECISIONS:
        with jax.enable_x64(precision == "float64"):
            arguments = jax.device_put((case.values[0], plan))
            value, both = (
                timed(lambda call=call, arguments=arguments: call(*arguments), 7).seconds
                for call in (jax.jit(loss), jax.jit(jax.value_and_grad(loss)))
            )
        note = f"{1e3 * value:.3g} ms; {1e3 * both:.3g} ms"
        figure(
            f"volume: {name}, {precision}, value and gradient over value", both / value, at_most=3, note=note
        )


def gradient_memory() -> None:
    """XLA allots all working memory before a run, so the limit on the steps shows whether they need any."""
    case, sizes = problem(gridded=False, bounded=True), []
    for steps in (20, 20_000):
        plan = planned(case._replace(options=case.options | {"max_steps": steps}))
        gradient = jax.jit(jax.grad(lambda values, plan: jnp.mean(volume.solve(plan, values).model ** 2)))
        sizes.append(gradient.lower(case.values[0], plan).compile().memory_analysis().temp_size_in_bytes)
    name = "volume: working memory of a bounded gradient, for up to 20,000 steps over 20"
    figure(name, sizes[1] / sizes[0], at_most=1.01, note=f"{sizes[1] / 1e6:.3g} MB")


def released(case: Problem, mesh: volume.Mesh) -> tuple[float, np.ndarray]:
    """The seconds and the models of warm calls of the first release, in a process of its own."""
    given, found = scratch() / "case.npz", scratch() / "models.npz"
    edges = {"easting": mesh.easting, "northing": mesh.northing, "upward": mesh.upward}
    np.savez(given, points=case.points, values=case.values, **edges, **case.options)
    process(sys.executable, "-c", _RELEASED, given, found, PYTHONPATH=_source(released=True))
    with np.load(found) as result:
        return float(result["seconds"]), result["models"]


def batch(name: str, case: Problem, plan: volume.Plan, planning: float) -> None:
    seconds, theirs = released(case, plan.mesh)
    for precision in PRECISIONS:
        with jax.enable_x64(precision == "float64"):
            solve, arguments = jax.jit(jax.vmap(volume.solve, (None, 0))), jax.device_put((plan, case.values))
            ours = timed(lambda solve=solve, arguments=arguments: solve(*arguments), 2)
        assert not np.any(ours.result.status)
        differences = np.linalg.norm((np.asarray(ours.result.model) - theirs).reshape(BATCH, -1), axis=1)
        worst = (differences / np.linalg.norm(theirs.reshape(BATCH, -1), axis=1)).max()
        note = (
            f"{ours.seconds:.3g} s + {ours.compile:.2g} s compile + {planning:.2g} s plan; {RELEASE} {seconds:.3g} s; "
            f"the models differ by at most {100 * worst:.2g} %"
        )
        title = f"volume: {name}, {precision}, {BATCH} under vmap, times faster than {RELEASE}"
        figure(title, seconds / ours.seconds, at_least=8, note=note)


def main() -> None:
    warnings.simplefilter("ignore")
    for gridded in (False, True):
        for bounded in (False, True):
            case = problem(gridded, bounded)
            planning = timed(lambda case=case: planned(case), 1)
            plan = planning.result
            stations = f"{case.points.shape[1]:,} {'gridded' if gridded else 'scattered'} stations"
            name = f"{stations}, {plan.mesh.size:,} cells, {plan.method}{', bounded' * bounded}"
            gradient_cost(name, case, plan)
            batch(name, case, plan, planning.seconds)
    gradient_memory()


if __name__ == "__main__":
    main()
