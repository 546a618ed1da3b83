"""The confidence band of 200 picks at 64 levels, against the same programmes in HiGHS and Clarabel."""

from functools import partial

import clarabel
import highspy
import numpy as np
from scipy import sparse

from bench._harness import Timing, figure, speedup, timed
from jaxinv import traveltime
from jaxinv.core.threads import serial_blas
from jaxinv.minimize.homotopy import extremes
from jaxinv.traveltime.confidence import _corridor, _curves, _programme
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._record import observe
from jaxinv.traveltime.picks._sorting import sort_picks
from tests.traveltime.references import NOTCH, first_arrivals

SIGMA = 0.03
MODELS = {"gradient": ([0, 200], [5, 15]), "Moho": ([0, 35, 35, 300], [5.8, 6.8, 8, 12]), "waveguide": NOTCH}


def highs(
    programme: _programme.Programme, objectives: np.ndarray, options: dict, warm: bool = True
) -> np.ndarray:
    """One model, solved again for each objective: if `warm`, from its last basis."""
    solver, (rows, columns) = highspy.Highs(), programme.matrix.shape
    for name, value in {"output_flag": False, "presolve": "off", "solver": "simplex", **options}.items():
        solver.setOptionValue(name, value)
    scale = np.linalg.norm(programme.matrix, axis=0)
    matrix = sparse.csr_array(programme.matrix / scale)
    solver.addVars(columns, np.zeros(columns), np.full(columns, np.inf))
    solver.addRows(
        rows, programme.lower, programme.upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    values = []
    for cost in objectives / scale:
        solver.changeColsCost(columns, np.arange(columns, dtype=np.int32), -cost)
        if not warm:
            solver.clearSolver()
        solver.run()
        values.append(-solver.getObjectiveValue())
    return np.array(values)


def cones(fit, excess: np.ndarray, objectives: np.ndarray) -> np.ndarray:
    """The extreme curves in Clarabel. Its unknowns are the times at the knots, less the best fit's and over their
    errors, so that independent errors make the programme banded. One solver serves all objectives."""
    size, error = fit.knots.size, np.sqrt(np.diag(fit.covariance))
    to_weights = np.linalg.inv(fit.design) * error
    norms = np.abs(to_weights).max(1)
    whiten = np.linalg.inv(np.linalg.cholesky(fit.covariance)) * error
    matrix = np.vstack([-to_weights / norms[:, None], np.zeros(size), -whiten])
    matrix = sparse.csc_matrix(np.where(np.abs(matrix) > 1e-9, matrix, 0))
    system, data = fit.system
    right = np.r_[fit.weights / norms, 0, system @ fit.weights - data]
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.iterative_refinement_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6
    kinds = [clarabel.NonnegativeConeT(size), clarabel.SecondOrderConeT(size + 1)]
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)), np.zeros(size), matrix, right, kinds, settings
    )
    weights = []
    for cost, allowed in zip(objectives @ to_weights, excess):
        right[size] = np.sqrt(fit.misfit + allowed)
        solver.update(q=-cost / max(np.abs(cost).max(), 1e-300), b=right)
        weights.append(fit.weights + to_weights @ solver.solve().x)
    return np.array(weights)


def compare(name: str) -> None:
    x = np.linspace(2, 500, 250)
    time = first_arrivals(*MODELS[name], x) + np.random.default_rng(0).normal(0, SIGMA, x.size)
    x, time = x[np.isfinite(time)][:200], time[np.isfinite(time)][:200]
    found = traveltime.invert(x, time, sigma=SIGMA)
    whole = timed(found.band)
    picks, terms = (
        sort_picks(observe(x, time, SIGMA, *[None] * 7)),
        Terms.checked(None, None, None, True, None, 1),
    )
    fit, p = picks.first.polygon(), 1 / whole.result.levels
    aims, _, excess = _curves.objectives(fit, picks.first.errors, terms.confidence)
    programme = _programme.programme(_corridor.corridor_for(picks, terms)[2](p), p, terms, None)
    objectives = programme.objectives(p)

    with serial_blas():
        curves, edges = (
            timed(lambda: extremes(*fit.system, excess, aims), 9),
            timed(lambda: programme.solve(objectives), 9),
        )
        peer_curves = timed(lambda: cones(fit, excess, aims))
        settings = [
            {"simplex_strategy": method, "simplex_scale_strategy": scale}
            for method in (1, 4)
            for scale in (0, 2)
        ]
        peer_edges = min(
            (timed(partial(highs, programme, objectives, options)) for options in settings),
            key=lambda t: t.seconds,
        )
        afresh = timed(lambda: highs(programme, objectives, {}, warm=False), 1)
    ours, peers = (
        Timing(a.seconds + b.seconds, 0, None) for a, b in ((curves, edges), (peer_curves, peer_edges))
    )
    speedup(f"{name}: all programmes", ours, peers, at_least=20)
    speedup(f"{name}: {len(aims)} cone programmes, against Clarabel", curves, peer_curves)
    speedup(f"{name}: {len(objectives)} linear programmes, against HiGHS", edges, peer_edges)
    speedup(f"{name}: the same, against HiGHS with no warm start", edges, afresh)
    figure(f"{name}: seconds for the whole band", whole.seconds)
    figure(
        f"{name}: edges less HiGHS's, km", np.abs(edges.result.value - peer_edges.result).max(), at_most=1e-3
    )
    mine, theirs = ((aims * weights).sum(1)[1:] for weights in (curves.result, peer_curves.result))
    figure(f"{name}: curves less Clarabel's, relative", np.abs(mine / theirs - 1).max(), at_most=1e-3)


if __name__ == "__main__":
    for model in MODELS:
        compare(model)
