"""The band at 256 speeds under PREM's core boundary, against SciPy's HiGHS at equal accuracy."""

import numpy as np
from scipy.optimize import linprog

from bench._harness import data_folder, figure, speedup, timed
from jaxinv import traveltime
from jaxinv.io.seismic.earth import read_speed_model

ACCURACY = 1e-6


def _summits(values: np.ndarray, above: float) -> np.ndarray:
    padded = np.pad(values, 1, constant_values=-np.inf)
    return np.flatnonzero((values > above) & (values >= padded[2:]) & (values > padded[:-2]))


def _kappa(s: np.ndarray, t: float) -> np.ndarray:
    return 2 / np.pi * np.arctan(np.sqrt(s / t)) / np.sqrt(s)


def on_a_grid(x: np.ndarray, majorant: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """max h at each t, as one programme. Its grid spans little more than the atoms that are needed."""
    s = np.geomspace(0.02, 5, 1200)
    matrix = np.vstack([1 / (s + x[:, None]) / majorant[:, None], np.ones(s.size)])
    options = {"method": "highs-ds", "options": {"presolve": False}}
    return np.array([-linprog(-_kappa(s, t), matrix, np.ones(len(matrix)), **options).fun for t in levels])


def adaptive(x: np.ndarray, majorant: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The same by an exchange method like ours, with HiGHS for its small programmes. They hold the rows and
    columns that the last level used, and then those that prove to be violated."""
    s = np.geomspace(1e-4, 1e4, 12_000)
    tight = {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-8, "presolve": False}
    few_rows, few_columns = (np.linspace(0, v.size - 1, 12).astype(int) for v in (x, s))
    rows, columns, values = few_rows, few_columns, []
    around = np.array([[-64], [-16], [-4], [-1], [0], [1], [4], [16], [64]])

    def widened(old: np.ndarray, new: np.ndarray, size: int) -> np.ndarray:
        return np.union1d(old, np.clip(new + around, 0, size - 1))

    for t in levels:
        worth = _kappa(s, t)
        for _ in range(40):
            matrix = np.vstack(
                [1 / (s[columns] + x[rows, None]) / majorant[rows, None], np.ones(columns.size)]
            )
            found = linprog(-worth[columns], matrix, np.ones(len(matrix)), method="highs-ds", options=tight)
            a, b = found.x, -found.ineqlin.marginals[:-1] / majorant[rows]
            load = a[a > 0] @ (1 / (s[columns[a > 0], None] + x)) / majorant - 1
            gain = worth + found.ineqlin.marginals[-1] - b[b > 0] @ (1 / (s + x[rows[b > 0], None]))
            if max(load.max(), 0) + gain.max() / -found.fun <= ACCURACY:
                break
            rows = widened(rows, _summits(load, ACCURACY / 4), x.size)
            columns = widened(columns, _summits(gain / -found.fun, ACCURACY / 4), s.size)
        values.append(-found.fun)
        rows, columns = widened(few_rows, rows[b > 0], x.size), widened(few_columns, columns[a > 0], s.size)
    return np.array(values)


def main() -> None:
    model = read_speed_model(data_folder() / "earth-models/prem.nd")
    radius = 6371.0
    (core,) = traveltime.waveguides(model.depth, model.velocity, radius=radius)
    levels = core.speed * (1 + np.geomspace(0.01, 2, 256))
    ours = timed(lambda: traveltime.band(model.depth, model.velocity, levels, radius=radius))
    band = ours.result
    width = radius * np.log((radius - band.shallowest) / (radius - band.deepest))
    t = 1 - (core.speed / levels) ** 2
    figure("band, 256 levels: greatest relative gap", band.gap.max(), at_most=ACCURACY)
    for name, solve, every, target in (
        ("on a grid", on_a_grid, 64, 20),
        ("in an exchange loop", adaptive, 1, None),
    ):
        peer = timed(lambda f=solve, n=every: f(core.x, core.majorant, t[::n]), repeats=int(every == 1))
        error = np.abs(core.length * peer.result / width[::every] - 1).max()
        figure(f"band: greatest relative difference from HiGHS {name}", error)
        whole = peer._replace(seconds=peer.seconds * every)
        speedup(f"band, 256 levels: times faster than HiGHS {name}", ours, whole, at_least=target)


if __name__ == "__main__":
    main()
