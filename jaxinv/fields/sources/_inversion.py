"""Euler inversion of one candidate: the field nearest to the stations around it that satisfies Euler's equation.

Euler deconvolution is biased: too shallow with noisy derivatives, and too deep with smoothed ones. Uieda et al.
(2025) therefore fit the data under the equation as a constraint. Here the constraint is solved in closed form, which
leaves a least-squares problem in the position and the index once the amplitudes are projected out (Golub and Pereyra,
1973). Neighbouring sources count as a smooth error, whose size comes from restricted maximum likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from jaxinv.fields.covariance._prior import errors
from jaxinv.fields.sources import _homogeneous
from jaxinv.fields.sources._windows import Area, least_squares

RADIUS = 4.0
"""Of the window of stations, in depths of the source."""
_LEAST = 48  # stations in a window
_MOST = 200  # beyond so many, they are averaged in cells
_CELL = 0.24  # the side of a cell over its distance from the source
# The smooth error is the field of random sources at these depths, over the source's, with these shares of variance.
_NEIGHBOURS = ((0.4, 0.03), (1.0, 1.0), (3.0, 300.0))
_DEGREE = 2  # of the regional field
_CURVED = 6.0, 6  # the radius and the degree of a second fit, which follows the field of a strong deep body
_RATIOS = np.geomspace(1e-3, 1e7, 41)  # that are tried for its variance over that of the noise
_MISFIT = 0.6  # the most that `Estimate.misfit` may be
_ALONE = 0.15  # a misfit under which a source has no neighbours to speak of
_CENTRED = 0.3  # depths from the centre of its window, beyond which a source gets a new one
_DETECTED = 30.0  # the least by which a source must lower chi-squared
_STEPS, _PROBE = 12, 1e-3  # of Gauss-Newton, and the step of its finite differences
_LONGEST = np.array([0.3, 0.3, 0.3, 0.7])  # of one step in each unknown
_SETTLED = 0.03  # a fall in chi-squared that is not worth a step


class Estimate(NamedTuple):
    """East, north, up and the index of one source, and their covariance."""

    mean: np.ndarray
    covariance: np.ndarray
    strike: np.ndarray  # a unit vector; zero unless the source is 2-D
    misfit: float  # the RMS of what neither the source nor noise explains, over that of the source's field


class Inversion:
    """Solves for candidates in one survey. It keeps the index within the `limits`, which may be equal."""

    def __init__(self, area: Area, limits: tuple[float, float]) -> None:
        prior, (stations, values) = area.model._prior, area.model._data
        self.area, self.limits, self.kind, self.line = area, limits, stations.kind, stations.line
        self.points, self.values = np.stack(stations[:3], axis=1), values[:, 0]
        self.noise = np.asarray(errors(prior, stations)) + 1e-12 * self.values.var() + 1e-200
        self.shared = np.where(self.kind == 0, prior.line_variance, np.asarray(prior.level)[self.kind])
        self.tree = cKDTree(self.points[:, :2])

    def __call__(self, position: np.ndarray, index: float, strike: np.ndarray) -> Estimate | None:
        """The source near a first guess; None if the stations show none there."""
        found = self._located(position, index, strike, RADIUS, _DEGREE)
        if found is None or strike.any():
            return found
        curved = self._located(found.mean[:3], found.mean[3], strike, *_CURVED)
        return curved if curved and _biased(found, curved) else found

    def _located(
        self, position: np.ndarray, index: float, strike: np.ndarray, radius: float, degree: int
    ) -> Estimate | None:
        for _ in range(3):
            depth = max(float(self.area.height(position[:2])) - position[2], self.area.step)
            found = _Window(self, position, depth, strike, radius, degree).solve(index)
            if found is None or found.misfit > 2 * _MISFIT:
                break
            if np.linalg.norm(found.mean[:3] - position) < _CENTRED * depth:
                return self._widened(found, depth) if found.misfit < _MISFIT else None
            position, index, strike = found.mean[:3], found.mean[3], found.strike
        return None

    def _widened(self, found: Estimate, depth: float) -> Estimate:
        """A 2-D source's field fades slowly. If it has no neighbours, its flanks tell the index far better."""
        if not found.strike.any() or found.misfit > _ALONE or found.covariance[2, 2] < (0.05 * depth) ** 2:
            return found
        wide = _Window(self, found.mean[:3], depth, found.strike, 2 * RADIUS, _DEGREE).solve(found.mean[3])
        return (
            wide
            if wide and wide.misfit < _ALONE and wide.covariance[2, 2] < found.covariance[2, 2]
            else found
        )

    def around(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """The stations in a circle, which grows if it holds too few."""
        rows = np.array(self.tree.query_ball_point(centre, radius), int)
        least = min(_LEAST * max(np.unique(self.kind[rows]).size, 1), self.tree.n)
        return rows if rows.size >= least else self.tree.query(centre, least)[1]

    def covariance(self, rows: np.ndarray, mean: sparse.csr_array) -> np.ndarray:
        """Of the errors of `mean` times the values at `rows`: their own, and those that they share along a line."""
        lines = np.unique(self.line[rows], return_inverse=True)[1]
        shares = np.sqrt(self.shared[rows]) * (self.line[rows] >= 0)
        levels = (mean @ sparse.csr_array((shares, (np.arange(rows.size), lines)))).toarray()
        return np.diag(mean.power(2) @ self.noise[rows]) + levels @ levels.T


class _Rows(NamedTuple):
    """Stations, or their averages in cells."""

    points: np.ndarray
    kinds: np.ndarray  # a column of booleans for each kind of measurement in the window

    def by_kind(self, blocks: list[np.ndarray]) -> np.ndarray:
        """Columns that give each kind amplitudes of its own."""
        return np.concatenate([block * rows[:, None] for block, rows in zip(blocks, self.kinds.T)], axis=-1)


class _Solved(NamedTuple):
    unknowns: np.ndarray
    residual: np.ndarray  # whitened
    slopes: np.ndarray  # of that, a row for each free unknown
    total: float  # the sum of squares without a source


class _Window:
    """The stations around a guess, in units of its depth.

    The unknowns are the source's shift east, north and up, and the index. For a 2-D source the first two are the turn
    of its strike in radians, and its shift across that.
    """

    def __init__(
        self,
        survey: Inversion,
        centre: np.ndarray,
        depth: float,
        strike: np.ndarray,
        radius: float,
        degree: int,
    ) -> None:
        self.centre, self.depth, self.strike = centre, depth, strike
        self.across, self.free = np.array([strike[1], -strike[0]]), 4 if np.ptp(survey.limits) else 3
        self.limits = narrowed(survey.limits, strike)
        rows = survey.around(centre[:2], radius * depth)
        points, present = (survey.points[rows] - centre) / depth, np.unique(survey.kind[rows])
        self.mean, kind = _averaging(points, survey.kind[rows])
        self.stations = _Rows(points, survey.kind[rows, None] == present)
        self.cells = cells = _Rows(self.mean @ points, kind[:, None] == present)
        self.gradient = present > 0  # whose index is higher by one
        self.ceiling = points[np.hypot(*points[:, :2].T).argmin(), 2] - 0.15
        self.trend = linalg.orth(cells.by_kind([_polynomials(cells.points, degree)] * present.size), 1e-6)
        self.values = self.observed = self._detrended(self.mean @ survey.values[rows])
        self.spread = cells.kinds @ np.sqrt(self.values**2 @ cells.kinds / cells.kinds.sum(axis=0)) + 1e-50
        apart = cdist(cells.points, cells.points, "sqeuclidean")
        smooth = sum(share * (1 + apart / (2 * depth) ** 2) ** -1.5 for depth, share in _NEIGHBOURS)
        smooth *= (kind[:, None] == kind) * np.outer(self.spread, self.spread)
        noise = survey.covariance(rows, self.mean)
        # This rotation makes both errors independent: the noise has unit variance, and the smooth error `power`.
        power, vectors = linalg.eigh(smooth, noise, check_finite=False)
        self.power, self.rotation, self.noise = np.maximum(power, 0) / power.mean(), vectors.T, np.diag(noise)

    def solve(self, index: float) -> Estimate | None:
        """Alternates between the unknowns and the size of the smooth error."""
        unknowns = np.array([0, 0, 0, np.clip(index, *self.limits)])
        amplitudes = self._fields(self.cells, unknowns[None]).shape[-1]
        if (freedom := len(self.values) - self.trend.shape[1] - amplitudes - self.free) < 8:
            return None
        for turn in range(2):
            if turn:
                self._undo_averaging(unknowns)
            ratio = self._ratio(unknowns)
            solved = self._descend(unknowns, self.rotation / np.sqrt(1 + ratio * self.power)[:, None])
            if solved is None:
                return None
            unknowns = solved.unknowns
        assert solved is not None
        variance = solved.residual @ solved.residual / freedom
        if not solved.total > (freedom + _DETECTED) * variance:
            return None
        covariance = np.zeros((4, 4))
        normal = solved.slopes @ solved.slopes.T
        normal += (1e-14 * np.trace(normal) + 1e-200) * np.eye(self.free)
        covariance[: self.free, : self.free] = variance * np.linalg.inv(normal)
        axes, strike = np.diag([self.depth] * 3 + [1.0]), self.strike
        if strike.any():
            axes[:2, :2] = np.outer(self.across, [0, self.depth])
            strike = np.cos(unknowns[0]) * strike + np.sin(unknowns[0]) * self.across
        mean = np.r_[self.centre, 0] + axes @ unknowns
        return Estimate(mean, axes @ covariance @ axes.T, strike, self._misfit(unknowns, variance))

    def _detrended(self, values: np.ndarray) -> np.ndarray:
        return values - self.trend @ (self.trend.T @ values)

    def _fields(self, rows: _Rows, trials: np.ndarray) -> np.ndarray:
        """The homogeneous fields, for each row of unknowns in `trials`."""
        indices, points = [trials[:, 3] + order for order in self.gradient], rows.points
        if not self.strike.any():
            return rows.by_kind(
                [_homogeneous.compact(points - trials[:, None, :3], each) for each in indices]
            )
        turn, shift, up = trials[:, :3].T[..., None]
        across = (points[:, :2] @ self.across - shift) * np.cos(turn) - points[:, :2] @ self.strike * np.sin(
            turn
        )
        return rows.by_kind([_homogeneous.elongated(across, points[:, 2] - up, each) for each in indices])

    def _columns(self, trials: np.ndarray) -> np.ndarray:
        return self._detrended(self._fields(self.cells, trials))

    def _undo_averaging(self, unknowns: np.ndarray) -> None:
        """Turn the cells' averages into values at their centres. Blunted peaks would put the source too deep."""
        if self.mean.shape[0] < self.mean.shape[1]:
            averaged = self._detrended(self.mean @ self._fields(self.stations, unknowns[None])[0])
            amplitudes = least_squares(
                averaged / self.spread[:, None], (self.observed / self.spread)[:, None]
            )
            self.values = self.observed + ((self._columns(unknowns[None])[0] - averaged) @ amplitudes)[:, 0]

    def _descend(self, unknowns: np.ndarray, weight: np.ndarray) -> _Solved | None:
        """Gauss-Newton steps, shortened where they fail. None if the source leaves the window."""
        trend = np.linalg.qr(weight @ self.trend)[0]
        weight = weight - trend @ (trend.T @ weight)
        values, probes = weight @ self.values, _PROBE * np.eye(5, 4, -1)[: self.free + 1]
        best, least, step = None, np.inf, np.zeros(4)
        for _ in range(_STEPS):
            residuals = values - _projected(weight @ self._columns(unknowns + step + probes), values)
            if not (squares := residuals[0] @ residuals[0]) < least:
                step /= 3
                continue
            unknowns, least = unknowns + step, squares
            if np.abs(unknowns[:3]).max() > 1.5 or unknowns[2] > self.ceiling:
                return None
            best = _Solved(unknowns, residuals[0], (residuals[1:] - residuals[0]) / _PROBE, values @ values)
            step[: self.free] = np.linalg.lstsq(best.slopes.T, -best.residual)[0]
            if (
                self.free == 4
                and (held := np.clip(unknowns[3] + step[3], *self.limits)) != unknowns[3] + step[3]
            ):
                step[3] = held - unknowns[3]
                step[:3] = np.linalg.lstsq(best.slopes[:3].T, -best.residual - step[3] * best.slopes[3])[0]
            fall = np.sum((step[: self.free] @ best.slopes) ** 2)
            if fall * values.size <= _SETTLED * squares or np.abs(step).max() < 1e-5:
                break
            step /= max(1, *np.abs(step) / _LONGEST)
        return best

    def _ratio(self, unknowns: np.ndarray) -> float:
        """The likeliest variance of the smooth error, over that of the noise."""
        columns = self._columns(unknowns[None])[0]
        columns = np.c_[self.trend, columns / (np.linalg.norm(columns, axis=0) + 1e-300)]
        columns, variances = linalg.orth(self.rotation @ columns, 1e-10), 1 + _RATIOS[:, None] * self.power
        weighted, values = (
            columns / np.sqrt(variances)[..., None],
            self.rotation @ self.values / np.sqrt(variances),
        )
        squares = ((values - _projected(weighted, values)) ** 2).sum(axis=1)
        loss = (columns.shape[0] - columns.shape[1]) * np.log(squares + 1e-300) + np.log(variances).sum(
            axis=1
        )
        return _RATIOS[(loss + np.linalg.slogdet(weighted.mT @ weighted)[1]).argmin()]

    def _misfit(self, unknowns: np.ndarray, variance: float) -> float:
        weight = 1 / (1 + (self.cells.points[:, :2] ** 2).sum(axis=1)) / self.spread  # most over the source
        values, trend = weight * self.values, weight[:, None] * self.trend
        fitted = _projected(np.c_[trend, weight[:, None] * self._columns(unknowns[None])[0]], values)
        rest = ((values - fitted) ** 2).sum() - min(variance, 1) * self.noise @ weight**2
        return float(np.sqrt(max(rest, 0) / (((fitted - _projected(trend, values)) ** 2).sum() + 1e-200)))


def narrowed(limits: tuple[float, float], strike: np.ndarray) -> tuple[float, float]:
    """The range of a source's index. A 2-D one can reach a cylinder's, which is a sphere's less one."""
    return limits[0], max(limits[0], limits[1] - float(strike.any()))


def _biased(plain: Estimate, curved: Estimate) -> bool:
    """Whether a freer regional field moves the source by over twice what its added variance explains."""
    added = curved.covariance[2, 2] - plain.covariance[2, 2]
    return bool((curved.mean[2] - plain.mean[2]) ** 2 > 4 * added)


def _polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The columns of a regional field. Without its curvature, a deep body would lower a shallow one's index."""
    east, north, up = points.T
    return np.c_[up, *(east**i * north**j for i in range(degree + 1) for j in range(degree + 1 - i))]


def _projected(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (columns @ least_squares(columns, values[..., None]))[..., 0]


def _averaging(points: np.ndarray, kind: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """A matrix that averages very many stations in cells, which are finest over the source; and each cell's kind."""
    cell = np.arange(kind.size)
    if kind.size > _MOST:
        radius = np.hypot(*points[:, :2].T) + 1e-9
        side = _CELL * np.unique(kind).size ** 0.3
        columns, rows = np.round(points[:, :2].T * np.arcsinh(radius) / radius / side).astype(int) + 500
        cell = (kind * 1000 + columns) * 1000 + rows
    _, first, cell, count = np.unique(cell, return_index=True, return_inverse=True, return_counts=True)
    return sparse.csr_array((1 / count[cell], (cell, np.arange(kind.size)))), kind[first]
