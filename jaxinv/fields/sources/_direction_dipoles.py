"""The one direction in which dipoles of positive moment best explain a total-field anomaly.

Sources that share a direction have an equivalent layer with no negative moment, in that direction (Reis et al., 2020).
Here the dipoles lie at several depths and their moments carry an L1 penalty, so that no depth has to be chosen.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import cKDTree

from jaxinv.fields.derived._quantities import angle

_SHALLOWEST, _DEEPEST = 0.05, 0.45  # of the dipoles, in sides of the window
_STARTS = 24  # directions that are tried first, with the deeper dipoles alone
_FIRST_PENALTY, _LEAST_PENALTY = 0.03, 0.003  # for data and dipoles whose anomalies have unit length
_PENALTY = 1.5  # in standard errors of a datum
_NEIGHBOURS = 12  # over which the variance of the residuals is measured
_FLOOR = 5.0  # times the median of that variance is added to it, so that even noise gets even weights
_ADDED = 40  # dipoles that join the active set at a time
_PROBE = np.radians(15)
# The error of the direction is about this share of the width of the objective's valley, on random blocks.
_ERROR_IN_WIDTHS = 1 / 7


class Estimate(NamedTuple):
    vector: np.ndarray  # east, north and up, of unit length
    uncertainty: float  # in degrees
    explained: float  # the share of the data's variance about their plane


class _Dipoles:
    """The nonnegative lasso for the moments, with a regional plane projected out. Each solve starts from the last."""

    def __init__(
        self, kernels: np.ndarray, plane: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> None:
        basis = linalg.orth(plane * weights[:, None])
        values, kernels = values * weights, kernels * weights.astype(np.float32)
        values, basis = values - basis @ (basis.T @ values), basis.astype(np.float32)
        kernels -= kernels @ basis @ basis.T
        products = np.einsum("ijn,kjn->jik", kernels, kernels)
        squares = np.trace(products, axis1=1, axis2=2) / 3
        self.kernels, self.products = kernels / np.sqrt(squares)[:, None], products / squares[:, None, None]
        self.values = self.residual = values / np.linalg.norm(values)
        self.active = np.zeros(0, int)

    def solve(self, vector: np.ndarray, penalty: float, count: int | None = None) -> tuple[float, np.ndarray]:
        """The least objective with the first `count` dipoles along `vector`, and its gradient in the vector."""
        kernels, active, moments, residual = self.kernels[:, :count], self.active, np.zeros(0), self.values
        # Each moment pays by the length of its anomaly. A flat price would favour steep dipoles, which have more.
        slopes = self.products[:count] @ vector
        lengths, added = np.sqrt(slopes @ vector + 1e-6), active[:0]
        prices = penalty * lengths
        for _ in range(40):
            if (active := np.r_[active, added]).size:
                rows = np.tensordot(vector, kernels[:, active], 1)
                upper = linalg.cholesky(rows @ rows.T + 1e-8 * np.eye(active.size))
                target = linalg.solve_triangular(upper, rows @ self.values - prices[active], trans="T")
                moments = optimize.nnls(upper, target, maxiter=100 * active.size)[0]
                residual = self.values - moments @ rows
                active, moments = active[moments > 0], moments[moments > 0]
            pull = kernels @ residual.astype(np.float32)
            gain = (vector @ pull - prices) / lengths
            gain[active] = 0
            added = np.argsort(-gain)[:_ADDED]
            if not (added := added[gain[added] > 0.02 * penalty]).size:
                break
        self.active, self.residual = active, residual
        gradient = (penalty * slopes[active].T / lengths[active] - pull[:, active]) @ moments
        return residual @ residual / 2 + prices[active] @ moments, gradient

    def turned(self, vector: np.ndarray, penalty: float) -> np.ndarray:
        """The best direction that a descent from `vector` finds."""

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            unit = x / (length := np.linalg.norm(x))
            value, gradient = self.solve(unit, penalty)
            return np.log(value), (gradient - unit * (unit @ gradient)) / (length * value)

        options = {"maxfun": 25, "gtol": 3e-3, "ftol": 1e-5}
        best = optimize.minimize(objective, vector, jac=True, method="L-BFGS-B", options=options).x
        return best / np.linalg.norm(best)

    @property
    def penalty(self) -> float:
        """That at which the noise in the last residuals would bring in few dipoles."""
        return max(_PENALTY * float(np.mean(self.residual**2)) ** 0.5, _LEAST_PENALTY)


def estimate(points: np.ndarray, values: np.ndarray, field: np.ndarray) -> Estimate:
    """The direction for `values` at the rows of `points`, under a main field along the unit vector `field`."""
    sides = np.ptp(points[:, :2], axis=0)
    points = (points - points.mean(axis=0)) / max(sides.prod() ** 0.5, sides.max() / 3)
    tree = cKDTree(points[:, :2])
    places, deep = _places(points, tree)
    problem = _kernels(points, places, field), np.c_[np.ones(len(values)), points[:, :2]], values
    weights = np.ones(len(values))
    dipoles = _Dipoles(*problem, weights)
    vector = min(_spiral(_STARTS), key=lambda start: dipoles.solve(start, _FIRST_PENALTY, deep)[0])
    first = vector = dipoles.turned(vector, _FIRST_PENALTY)
    dipoles.solve(vector, penalty := dipoles.penalty)
    explained = 1 - dipoles.residual @ dipoles.residual
    # Over shallow sources the dipoles miss detail. Weights from the local residuals keep that from turning them.
    near = tree.query(points[:, :2], _NEIGHBOURS)[1]
    for _ in range(2):
        variance = ((dipoles.residual / weights) ** 2)[near].mean(axis=1)
        weights, active = (
            (variance / max(np.median(variance), 1e-6 * variance.mean()) + _FLOOR) ** -0.5,
            dipoles.active,
        )
        dipoles = _Dipoles(*problem, weights)
        dipoles.active = active
        dipoles.solve(vector, penalty)
        vector = dipoles.turned(vector, penalty := dipoles.penalty)
    # Residuals that resemble their four neighbours' are fewer independent data. A turn by the weights is doubt too.
    residual = dipoles.residual
    squares = max(residual @ residual, residual.size * (_LEAST_PENALTY / _PENALTY) ** 2)  # less is no misfit
    correlation = np.clip(residual @ residual[near[:, 1:5]].mean(axis=1) / squares, 0, 0.95)
    width = np.degrees(max(_curvature(dipoles, vector, penalty), 1e-3) ** -0.5)
    error = _ERROR_IN_WIDTHS * width * max(1, width / 60) * ((1 + 4 * correlation) / (1 - correlation)) ** 0.5
    return Estimate(vector, float(np.hypot(error, angle(first, vector) / 2)), float(explained))


def _curvature(dipoles: _Dipoles, vector: np.ndarray, penalty: float) -> float:
    """The least second derivative of the objective's logarithm in the direction, from a ring of probes around it."""
    least, across = dipoles.solve(vector, penalty)[0], linalg.null_space(vector[None])
    turns = np.arange(6) * np.pi / 3
    probes = np.cos(_PROBE) * vector + np.sin(_PROBE) * np.c_[np.cos(turns), np.sin(turns)] @ across.T
    rises = np.log([dipoles.solve(probe, penalty)[0] / least for probe in probes])
    return 2 * (rises.mean() - 2 * abs(np.mean(rises * np.exp(2j * turns)))) / _PROBE**2


def _spiral(count: int) -> np.ndarray:
    """Unit vectors that cover the sphere evenly: a Fibonacci lattice."""
    up, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - up**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], up]


def _places(points: np.ndarray, tree: cKDTree) -> tuple[np.ndarray, int]:
    """Rows of dipoles in layers that follow the stations, from the deepest up, and how many make a rough model."""
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    shallowest = max(_SHALLOWEST, 0.8 / len(points) ** 0.5)
    layers = []
    for level, depth in enumerate(np.exp(np.arange(np.log(shallowest), np.log(_DEEPEST), np.log(1.4)))):
        step = depth * (0.7 if level < 2 else 0.5)
        axes = [np.linspace(a, b, int((b - a) / step) + 2) for a, b in zip(low, high)]
        nodes = np.reshape(np.meshgrid(*axes), (2, -1)).T
        layers.append(np.c_[nodes, points[tree.query(nodes, 4)[1], 2].min(axis=1) - depth])
    return np.vstack(layers[::-1]), sum(map(len, layers[min(2, len(layers) - 1) :]))


def _kernels(points: np.ndarray, places: np.ndarray, field: np.ndarray) -> np.ndarray:
    """The total-field anomaly of dipoles along each of three axes, at each of the `places`, at each of the `points`."""
    offset = points.T.astype(np.float32)[:, None] - places.T.astype(np.float32)[..., None]
    square, field = np.einsum("ijk,ijk->jk", offset, offset), field.astype(np.float32)
    return (offset * (3 * np.tensordot(field, offset, 1) / square) - field[:, None, None]) / square**1.5
