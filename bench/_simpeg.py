"""SimPEG's inversions, with its Choclo engine and a float32 matrix in memory. As a script, it runs a pickled call.

They use jaxinv's cells, depth weights and smoothness. A data set is a dict of the arguments of `volume.invert`.
"""

import contextlib
import io
import pickle
import sys
from pathlib import Path

import discretize
import numpy as np
import simpeg
from simpeg import directives, maps, regularization
from simpeg.potential_fields import gravity, magnetics

simpeg.utils.get_logger().setLevel("ERROR")


def _cells(edges):
    return discretize.TensorMesh([np.diff(axis) for axis in edges], [axis[0] for axis in edges])


def _misfit(cells, mask, data, mapping, **options):
    points, inducing = np.column_stack(data["coordinates"]), data.get("inducing")
    options |= {"active_cells": mask, "engine": "choclo", "store_sensitivities": "ram"}
    if inducing is None:
        survey = gravity.Survey(gravity.SourceField([gravity.Point(points, "gz")]))
        simulation = gravity.Simulation3DIntegral(cells, survey=survey, rhoMap=mapping, **options)
    else:
        survey = magnetics.Survey(
            magnetics.UniformBackgroundField([magnetics.Point(points, "tmi")], *inducing)
        )
        simulation = magnetics.Simulation3DIntegral(cells, survey=survey, chiMap=mapping, **options)
    values = data["values"] * (-1 if inducing is None else 1)  # its gravity is positive up
    observed = simpeg.data.Data(survey, values, standard_deviation=data["sigma"] * np.ones_like(values))
    return simpeg.data_misfit.L2DataMisfit(observed, simulation)


def _penalty(cells, mask, data, kind=regularization.WeightedLeastSquares, **options):
    width, decay = cells.h[0].min(), 2 if data.get("inducing") is None else 3
    weights = simpeg.utils.depth_weighting(
        cells, np.column_stack(data["coordinates"]), mask, decay, width / 2
    )
    options |= {f"alpha_{axis}": (4 * width) ** 2 for axis in "xyz"}
    return kind(cells, active_cells=mask, weights={"depth": weights**2 / cells.cell_volumes.min()}, **options)


def _run(misfit, penalty, beta, steps, cg_steps, plan):
    optimizer = simpeg.optimization.ProjectedGNCG(maxIter=steps, cg_maxiter=cg_steps, cg_rtol=1e-4)
    problem = simpeg.inverse_problem.BaseInvProblem(misfit, penalty, optimizer, beta=beta, init_bfgs=False)
    with contextlib.redirect_stdout(io.StringIO()):
        return simpeg.inversion.BaseInversion(problem, [*plan, directives.UpdatePreconditioner()]).run(
            np.full(penalty.nP, 1e-7)
        )


def smooth(edges, mask, data, beta, cg_steps):
    """The model in g/cm³ or SI and its χ²/N, by one Gauss-Newton step at a β that is known beforehand."""
    cells = _cells(edges)
    misfit = _misfit(cells, mask, data, maps.IdentityMap(nP=int(mask.sum())))
    model = _run(misfit, _penalty(cells, mask, data), beta, 1, cg_steps, [])
    return model, [misfit(model) / len(data["values"])]


def vector(edges, mask, data, beta, cg_steps, steps):
    """Three components in SI, with an L1 norm on their amplitude by reweighting, and χ²/N."""
    cells, identity = _cells(edges), maps.IdentityMap(nP=3 * int(mask.sum()))
    misfit = _misfit(cells, mask, data, identity, model_type="vector")
    options = {"mapping": identity, "norms": [1, 2, 2, 2], "reference_model": np.zeros(identity.nP)}
    penalty = _penalty(cells, mask, data, regularization.VectorAmplitude, **options)
    reweighting = directives.UpdateIRLS(chifact_start=1.5, max_irls_iterations=steps, verbose=False)
    model = _run(misfit, penalty, beta, steps, cg_steps, [reweighting])
    return model, [misfit(model) / len(data["values"])]


def joint(edges, mask, sets, betas, coupling, cg_steps, steps):
    """Density in g/cm³, then susceptibility, coupled by cross-gradients; and the χ²/N of each data set."""
    cells, count = _cells(edges), int(mask.sum())
    wires = maps.Wires(("density", count), ("susceptibility", count))
    parts = wires.density, wires.susceptibility
    misfits = [_misfit(cells, mask, data, wire) for data, wire in zip(sets, parts)]
    first, second = (
        beta * _penalty(cells, mask, data, mapping=wire) for beta, data, wire in zip(betas, sets, parts)
    )
    crossed = coupling * regularization.CrossGradient(cells, wires, active_cells=mask)
    model = _run(misfits[0] + misfits[1], first + second + crossed, 1.0, steps, cg_steps, [])
    return model, [misfit(model) / len(data["values"]) for misfit, data in zip(misfits, sets)]


if __name__ == "__main__":
    name, arguments, settings = pickle.loads(Path(sys.argv[1]).read_bytes())
    np.savetxt("simpeg.txt", globals()[name](*arguments, **settings)[0])
