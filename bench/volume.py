"""3-D inversion: two field surveys beside SimPEG with its Choclo engine, and a million cells."""

import contextlib
import io
import time
import warnings
from typing import Any

import numpy as np

from bench._harness import data_folder, figure, fresh, speedup, timed
from jaxinv import bodies, volume
from jaxinv.io import read_points, read_survey
from jaxinv.io.meshes.ubc import read_ubc_mesh


def simpeg(
    mesh: volume.Mesh,
    active: np.ndarray,
    survey: Any,
    inducing: Any,
    ratio: float,
    cooling: float,
    cg_steps: int,
) -> float:
    """Invert with a float32 matrix in memory, the same cells, weights and smoothness. Returns χ²/N."""
    import discretize
    import simpeg as peer
    from simpeg import directives
    from simpeg.potential_fields import gravity, magnetics

    peer.utils.get_logger().setLevel("ERROR")
    cells = discretize.TensorMesh(
        [np.diff(edges) for edges in mesh.edges], [edges[0] for edges in mesh.edges]
    )
    points, mask = np.column_stack(survey.coordinates), active.ravel()
    identity = peer.maps.IdentityMap(nP=int(mask.sum()))
    common = {"active_cells": mask, "engine": "choclo", "store_sensitivities": "ram"}
    if inducing is None:
        source = gravity.SourceField([gravity.Point(points, "gz")])
        simulation = gravity.Simulation3DIntegral(
            cells, survey=gravity.Survey(source), rhoMap=identity, **common
        )
    else:
        source = magnetics.UniformBackgroundField([magnetics.Point(points, "tmi")], *inducing)
        simulation = magnetics.Simulation3DIntegral(
            cells, survey=magnetics.Survey(source), chiMap=identity, **common
        )
    values = survey.values * (-1 if inducing is None else 1)  # its gravity is positive up
    data = peer.data.Data(simulation.survey, values, standard_deviation=survey.sigma)
    misfit = peer.data_misfit.L2DataMisfit(data, simulation)
    width = np.diff(mesh.easting).min()
    weights = peer.utils.depth_weighting(cells, points, mask, 2 if inducing is None else 3, width / 2)
    lengths = {f"alpha_{axis}": (4 * width) ** 2 for axis in "xyz"}
    penalty = peer.regularization.WeightedLeastSquares(cells, mask, weights={"depth": weights**2}, **lengths)
    steps = peer.optimization.ProjectedGNCG(maxIter=30, cg_maxiter=cg_steps, cg_rtol=1e-3)
    plan = [
        directives.BetaEstimate_ByEig(beta0_ratio=ratio, n_pw_iter=1, random_seed=0),
        directives.BetaSchedule(coolingFactor=cooling, coolingRate=1),
        directives.UpdatePreconditioner(),
        directives.TargetMisfit(chifact=1),
    ]
    problem = peer.inverse_problem.BaseInvProblem(misfit, penalty, steps)
    with contextlib.redirect_stdout(io.StringIO()):
        model = peer.inversion.BaseInversion(problem, plan).run(np.full(mask.sum(), 1e-6))
    return misfit(model) / len(values)


def field_survey(name: str, observations: str, cells: str, ground: str | None, **settings: Any) -> None:
    folder = data_folder()
    survey, mesh = read_survey(folder / observations), volume.Mesh(*read_ubc_mesh(folder / cells))
    inducing = survey.field and (survey.field.intensity, survey.field.inclination, survey.field.declination)
    topography = ground and read_points(folder / ground, target=None).coordinates
    options = {"sigma": survey.sigma, "inducing": inducing, "mesh": mesh, "topography": topography}
    ours = timed(lambda: volume.invert(survey.coordinates, survey.values, **options), 2)
    corner = volume.Mesh(*(edges[:4] for edges in mesh.edges))
    simpeg(corner, np.ones(corner.shape, bool), survey, inducing, 1, 10, 1)  # compiles its kernels
    peer = timed(lambda: simpeg(mesh, ours.result.active, survey, inducing, **settings), 0)
    speedup(f"volume: {name}, times faster than SimPEG", ours, peer, at_least=5)
    note = f"SimPEG reached {peer.result:.3g}"
    figure(f"volume: {name}, χ²/N", ours.result.misfit, at_least=0.95, at_most=1.05, note=note)


def million() -> tuple[float, float]:
    edges = 50.0 * np.arange(129)
    mesh = volume.Mesh(edges, edges, np.linspace(-3200, 0, 65))
    points = np.array(np.broadcast_arrays(*mesh.centres[:2], 30.0)).reshape(3, -1)
    values = bodies.prism_gravity(points, [2600, 3400, 2900, 3900, -1100, -400], 400)
    values += np.random.default_rng(0).normal(0, 0.03, values.size)
    start = time.perf_counter()
    result = volume.invert(points, values, sigma=0.03, mesh=mesh)
    return time.perf_counter() - start, result.misfit


# SimPEG's first β, its cooling and its limit on CG steps: the fastest of several tried on each survey.
SURVEYS = {
    "Laguna del Maule": (
        ("gravity/LdM_grav_obs.grv", "gravity/LdM_mesh.mesh", "gravity/LdM_topo.topo.xz"),
        {"ratio": 1e-3, "cooling": 10, "cg_steps": 45},
    ),
    "Raglan": (
        ("magnetic/raglan_obs.mag", "magnetic/raglan_mesh.msh", None),
        {"ratio": 1e-5, "cooling": 10, "cg_steps": 300},
    ),
}


def main() -> None:
    warnings.simplefilter("ignore")
    for name, (files, settings) in SURVEYS.items():
        field_survey(name, *files, **settings)
    seconds, misfit, peak = fresh("bench.volume", "million")
    note = f"{seconds:.3g} s with compilation, to χ²/N = {misfit:.3g}"
    figure("volume: 1,048,576 cells under a 128×128 grid, peak memory in GB", peak, at_most=4, note=note)


if __name__ == "__main__":
    main()
