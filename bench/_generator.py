"""Seeded surveys of a known field, in every ordinary layout, and a thin-plate spline to compare a fit with.

A draw mixes scale, layout, relief, the depth of the sources, white and correlated noise, level errors and
blunders. The field is that of point masses or dipoles, in closed form.
"""

import dataclasses

import numpy as np
import pandas as pd
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from bench._surveys import rms

# A layout fills the unit square. It returns the places as complex numbers, the line of each (-1 for none), and
# the width of a usual gap between them.


def _scattered(rng):
    count = int(rng.integers(250, 1500))
    return rng.random(count) + 1j * rng.random(count), np.full(count, -1), count**-0.5


def _pegged(rng):
    side = int(rng.integers(18, 38))
    east, north = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    jitter = rng.normal(0, 0.04 / side, (2, side * side))
    return (east + 1j * north).ravel() + jitter[0] + 1j * jitter[1], np.full(side * side, -1), 1 / side


def _leg(rng, start, end, step, wobble):
    along = np.linspace(0, 1, max(int(abs(end - start) / step), 2))
    aside = wobble * np.sin(rng.uniform(4, 14) * along + rng.uniform(0, 7))
    return start + (end - start) * (along + 1j * aside)


def _joined(legs, gap):
    return np.concatenate(legs), np.repeat(np.arange(len(legs)), list(map(len, legs))), gap


def _lines(rng, most=22):
    count = int(rng.integers(9, most))
    step, wobble = 1 / count / rng.uniform(3, min(12, 2200 / count**2)), 0.04 / count
    ends = [(1j * y, 1 + 1j * y)[:: (-1) ** i] for i, y in enumerate(np.linspace(0, 1, count))]
    ends += [(x, x + 1j) for x in np.linspace(0.1, 0.9, rng.choice([0, 2, 3]))]
    return _joined([_leg(rng, *pair, step, wobble) for pair in ends], 1 / count)


def _profile(rng):
    count = int(rng.integers(120, 700))
    return _joined([_leg(rng, 0.5j, 1 + 0.5j, 1 / count, rng.choice([0, 0.002]))], 4 / count)


def _gaps(rng):
    places = _leg(rng, 0.5j, 1 + 0.5j, 1 / rng.integers(600, 1500), rng.choice([0, 0.03]))
    kept = np.ones(places.size, bool)
    for start in rng.uniform(0.1, 0.85, rng.integers(2, 6)):
        kept &= ~((places.real > start) & (places.real < start + rng.uniform(0.02, 0.06)))
    return _joined([places[kept]], 6 / places.size)


def _repeats(rng):
    step = 1 / rng.integers(120, 300)
    offsets = 0.5j + step * rng.normal(0, 0.15, (rng.integers(2, 7), 2)) @ [3, 1j]
    legs = [_leg(rng, at, 1 + at, step, 0.1 * step)[:: (-1) ** i] for i, at in enumerate(offsets)]
    return _joined(legs, 4 * step)


def _cruises(rng):
    count = int(rng.integers(7, 16))
    middles = rng.uniform(0.2, 0.8, (count, 2)) @ [1, 1j]
    halves = 0.5 * np.exp(1j * rng.uniform(0, np.pi, count))
    step = count / rng.uniform(900, 2000)
    return _joined([_leg(rng, m - h, m + h, step, 0.01) for m, h in zip(middles, halves)], 0.7 / count)


def _walk(rng):
    count, length = int(rng.integers(1000, 2200)), rng.uniform(12, 22)
    heading = np.cumsum(ndimage.gaussian_filter1d(rng.normal(0, 0.3, count), 5))
    path = 0.5 + 0.5j + np.cumsum(length / count * np.exp(1j * heading))
    east, north = (np.abs((axis + 1) % 2 - 1) for axis in (path.real, path.imag))  # it turns at the fence
    return _joined([east + 1j * north], 1 / length)


def _two_surveys(rng):
    wide, wide_line, gap = _lines(rng, 13) if rng.random() < 0.6 else _scattered(rng)
    close, close_line, _ = _lines(rng, 13) if rng.random() < 0.6 else _pegged(rng)
    close = 0.2 + 0.3j + rng.uniform(0.15, 0.3) * close
    line = np.r_[wide_line, np.where(close_line < 0, -1, close_line + 100)]
    return np.r_[wide, close], line, gap


LAYOUTS = {
    "scattered": _scattered,
    "pegged": _pegged,
    "lines": _lines,
    "profile": _profile,
    "gaps": _gaps,
    "repeats": _repeats,
    "cruises": _cruises,
    "walk": _walk,
    "two surveys": _two_surveys,
}
_CORNER = 400e3 + 6000e3j


@dataclasses.dataclass
class Survey:
    """One draw. `table` is the file that a user has, and `clean` the same without its blunders."""

    traits: dict
    surface: object  # the height of the survey, given east and north
    truth: object  # the field, given east, north and up
    table: pd.DataFrame
    clean: pd.DataFrame
    blunders: np.ndarray
    between: tuple  # points on the survey's surface, up to half a gap from a station


def _terrain(rng, scale, slope):
    waves = 2 * np.pi / (scale * rng.uniform(0.3, 3, 5)) * np.exp(1j * rng.uniform(0, 7, 5))
    phases = rng.uniform(0, 7, 5)

    def height(places):
        angles = ((places - _CORNER)[:, None] * waves.conj()).real + phases
        return 500 + slope / 1.6 * (np.cos(angles) / np.abs(waves)).sum(axis=1)

    return height


def _sources(rng, places, ground, scale, depth, magnetic):
    """The field of sources that lie `depth` and more under the ground, and of three deep ones."""
    count = int(np.exp(rng.uniform(np.log(4), np.log(150))))
    depths = np.r_[depth * rng.uniform(1, 3, count), scale * rng.uniform(0.3, 0.6, 3)]
    where = rng.choice(places, count + 3) + depths * (rng.normal(size=(count + 3, 2)) @ [1, 1j])
    level = ground(where) - depths
    strength = rng.normal(size=count + 3) * depths ** (3 if magnetic else 2)
    dip, turn = np.radians(rng.uniform(25, 85)), np.exp(1j * rng.uniform(0, 7))

    def field(east, north, up):
        flat, rise = (east + 1j * north)[:, None] - where, np.reshape(up, (-1, 1)) - level
        distance = np.hypot(np.abs(flat), rise)
        cosine = ((flat * turn).real * np.cos(dip) - rise * np.sin(dip)) / distance
        return (100 * (3 * cosine**2 - 1) if magnetic else 5 * rise) / distance**3 @ strength

    return field


def _blundered(rng, clean, spread, scale, count):
    table, rows = clean.copy(), rng.choice(len(clean), count, replace=False)
    for row, fault in zip(rows, rng.choice(["value", "height", "position"], count, p=[0.6, 0.2, 0.2])):
        sign = rng.choice([-1, 1])
        if fault == "value":
            table.iloc[row, 3] += sign * spread * 10 ** rng.uniform(0.3, 2.5)
        elif fault == "height":
            table.iloc[row, 2] += sign * min(scale * rng.uniform(0.2, 1), 4000)
        else:
            table.iloc[row, rng.integers(2)] += sign * min(scale * 10 ** rng.uniform(-1, 1), 300e3)
    return table, np.sort(rows)


def draw(seed, **chosen):
    """The survey of a seed. Any of its `traits` can be `chosen`; noise and errors are shares of the field's spread."""
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(1, 6)
    traits = {
        "layout": list(LAYOUTS)[seed % len(LAYOUTS)],
        "scale": scale,
        "slope": min(rng.choice([0, 0.03, 0.15, 0.35]), 8e3 / scale),
        "depth": 10 ** rng.uniform(0, 0.7),  # in gaps
        "noise": 10 ** rng.uniform(-2.7, -1.1),
        "drift": rng.choice([0, 1]) * 10 ** rng.uniform(-1.8, -0.8),
        "level": rng.choice([0, 1]) * 10 ** rng.uniform(-1.5, -0.4),
        "blunders": int(rng.choice([0, 0, 1, 3, 8])),
        "magnetic": rng.random() < 0.5,
        "labelled": rng.random() < 0.6,
    } | chosen
    scale = traits["scale"]
    unit, line, gap = LAYOUTS[traits["layout"]](rng)
    turn = np.exp(1j * rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)]))
    places, gap = _CORNER + scale * turn * unit, scale * gap
    ground = _terrain(rng, scale, traits["slope"])
    truth = _sources(rng, places, ground, scale, traits["depth"] * gap, traits["magnetic"])
    scatter = min(0.03 * gap, 10) * rng.choice([0, 1])  # of each line's height, and of each station's
    up = ground(places) + scatter * (rng.normal(size=line.max() + 2)[line] + 0.2 * rng.normal(size=line.size))
    values = truth(places.real, places.imag, up)
    spread = values.std()
    drift = ndimage.gaussian_filter1d(rng.normal(size=line.size), rng.uniform(3, 25))  # in the rows' order
    levels = rng.normal(size=line.max() + 2)[line] * (line >= 0) * (line.max() > 0)
    errors = traits["noise"] * rng.normal(size=line.size) + traits["drift"] * drift / rms(drift)
    values = values + spread * (errors + traits["level"] * levels)
    name = "tmi_nT" if traits["magnetic"] else "gravity_mGal"
    clean = pd.DataFrame({"easting": places.real, "northing": places.imag, "height": up, name: values})
    if traits["labelled"] and line.min() >= 0:
        clean["line"] = line + 1
    table, blunders = _blundered(rng, clean, spread, scale, traits["blunders"])
    near = rng.choice(places, 1500) + gap / 2 * rng.random(1500) ** 0.5 * np.exp(
        2j * np.pi * rng.random(1500)
    )
    between = near.real, near.imag, ground(near)
    return Survey(
        traits, lambda east, north: ground(east + 1j * north), truth, table, clean, blunders, between
    )


def splines(survey):
    """Thin-plate splines through the clean table, for a ladder of smoothings.

    Returns a function of east and north with a column for each smoothing, and the column that generalized
    cross-validation picks. Column 0 interpolates.
    """
    centre, scale = survey.clean.iloc[:, :2].to_numpy().mean(axis=0), survey.traits["scale"]
    xy, values = (survey.clean.iloc[:, :2].to_numpy() - centre) / scale, survey.clean.iloc[:, 3].to_numpy()

    def basis(points):
        square = cdist(points, xy, "sqeuclidean")
        return square * np.log(square + 1e-300) / 2, np.c_[np.ones(len(points)), points]

    kernel, plane = basis(xy)
    span = linalg.orth(plane, 1e-2)  # a profile does not determine the slope across it
    projected = kernel - span @ (span.T @ kernel)
    eigenvalues, vectors = linalg.eigh(projected - projected @ span @ span.T, driver="evd")
    smoothing = np.r_[1e-13, np.geomspace(1e-10, 1, 31)]
    inverse = 1 / (np.abs(eigenvalues)[:, None] + smoothing)
    weights = vectors @ (inverse * (vectors.T @ (values - span @ (span.T @ values)))[:, None])
    weights -= span @ (span.T @ weights)
    trend = linalg.lstsq(plane, values[:, None] - kernel @ weights, 1e-2)[0]
    freedom = (smoothing * inverse).sum(axis=0) - span.shape[1]
    score = ((smoothing * weights) ** 2).sum(axis=0) / np.maximum(freedom, 1e-9) ** 2

    def predict(east, north):
        radial, linear = basis((np.c_[east, north] - centre) / scale)
        return radial @ weights + linear @ trend

    return predict, int(np.argmin(score[1:])) + 1


def error_ratios(survey, model, grid):
    """A fit's RMS error against the truth over the spline's: on the survey's surface, and on the default grid.

    The first row is against the better of the interpolating and the cross-validated spline. The second is
    against the smoothing that is best for the truth, which no user could know.
    """
    spline, picked = splines(survey)
    field = grid["field"].values
    cells = np.flatnonzero(np.isfinite(field))
    cells = cells[:: -(-cells.size // 2000)]
    nodes = [axis.ravel()[cells] for axis in np.meshgrid(grid.easting.values, grid.northing.values)]
    pairs = (survey.between, model.predict(survey.between)), ((*nodes, grid.height), field.ravel()[cells])
    ratios = []
    for points, found in pairs:
        truth = survey.truth(*points)
        theirs = np.sqrt(np.mean((spline(*points[:2]) - truth[:, None]) ** 2, axis=0))
        ratios.append(rms(found - truth) / np.array([theirs[[0, picked]].min(), theirs.min()]))
    return np.transpose(ratios)
