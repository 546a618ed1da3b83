"""Many linear programmes over one polytope, by the simplex method on a dense tableau."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

_FEASIBLE = 1e-9  # in widths of a row's range
_OPTIMAL = 1e-9


class Optima(NamedTuple):
    """One row for each objective."""

    x: np.ndarray
    multipliers: np.ndarray  # of the constraints: positive at an upper limit, negative at a lower one
    value: np.ndarray
    bound: np.ndarray  # what the multipliers prove that no feasible x exceeds


class Polytope:
    """The x >= 0 with lower <= matrix x <= upper, for a matrix with no negative entry and lower < upper.

    The tableau gives the basic variables in terms of the others. Variables are the x, then one artificial
    variable that finds the first vertex, then the rows' values. Each programme starts from the vertex at which
    the last one ended, so that a sequence of similar objectives costs a few pivots each.
    """

    def __init__(self, matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        bounded = np.isfinite(upper)
        width = np.where(bounded, upper - lower, np.nan)
        self.row_scale = np.where(bounded, width, np.nanmedian(width) if bounded.any() else 1.0)
        matrix = matrix / self.row_scale[:, None]
        self.column_scale = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        self.lower, self.upper = lower / self.row_scale, upper / self.row_scale
        self.matrix = np.column_stack([matrix / self.column_scale, self.lower + 0.5])
        rows, columns = self.matrix.shape
        self.low = np.r_[np.zeros(columns), self.lower]
        self.high = np.r_[np.full(columns - 1, np.inf), 1.0, self.upper]
        self.basic, self.others = columns + np.arange(rows), np.arange(columns)
        self.value = np.r_[np.zeros(columns - 1), 1.0, self.lower + 0.5]
        self.tableau = np.asfortranarray(self.matrix.copy())
        self._climb(-np.eye(1, self.value.size, columns - 1)[0] * np.abs(self.matrix[:, -1]).max())
        self.empty = bool(self.value[columns - 1] * np.abs(self.matrix[:, -1]).max() > 1e-6)
        self.high[columns - 1] = self.value[columns - 1]

    def maximize(self, objectives: np.ndarray) -> Optima:
        """The maximum of each row of `objectives` times x, with its dual certificate."""
        rows, columns = self.matrix.shape
        costs = objectives / self.column_scale
        unit = np.maximum(np.abs(costs).min(1, where=costs != 0, initial=np.inf), 1e-300)
        unit = np.where(np.isfinite(unit), unit, 1)
        x, y = np.zeros(costs.shape), np.zeros((len(costs), columns + rows))
        for k, cost in enumerate(np.pad(costs / unit[:, None], ((0, 0), (0, rows + 1)))):
            reduced = self._climb(cost)
            x[k], y[k, self.others] = self.value[: columns - 1], reduced
        return self._certified(costs, np.maximum(x, 0), y[:, columns:] * unit[:, None])

    def _certified(self, costs: np.ndarray, x: np.ndarray, y: np.ndarray) -> Optima:
        """Take the bounds from the matrix itself, so that the tableau's rounding cannot enter them."""
        matrix = self.matrix[:, :-1]
        y = np.where(np.isinf(self.upper), np.minimum(y, 0), y)
        bound = np.where(y > 0, y * np.where(np.isinf(self.upper), 0, self.upper), y * self.lower).sum(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.where(matrix > 0, self.upper[:, None] / matrix, np.inf).min(0)
        # Where the multipliers fall short of a cost, allow for the most of that variable that there can be.
        short = costs - y @ matrix
        short = np.where(short > 1e-11 * np.abs(costs).max(1, keepdims=True), short, 0)
        bound += (short * np.where(short > 0, most, 0)).sum(1)
        return Optima(x / self.column_scale, y / self.row_scale, (costs * x).sum(1), bound)

    def _climb(self, cost: np.ndarray) -> np.ndarray:
        """Pivot to the maximum, with Harris's ratio test and Devex pricing. Returns the reduced costs."""
        table, basic, others = self.tableau, self.basic, self.others
        reduced = cost[others] + cost[basic] @ table
        level, low, high = self.value[basic], self.low[basic], self.high[basic]
        # The way in which each variable can leave its bound.
        way = np.where(self.value[others] > self.low[others], -1.0, 1.0) * (self.high > self.low)[others]
        weight = np.ones(others.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(50 * basic.size):
                gain = reduced * way
                j = (gain / weight).argmax()
                if gain[j] <= _OPTIMAL and gain[j := gain.argmax()] <= _OPTIMAL:
                    break
                rate, entering = table[:, j] * way[j], others[j]
                speed = np.abs(rate)
                room = np.maximum(np.where(rate > 0, high - level, level - low), 0)
                limit = ((room + _FEASIBLE) / speed).min()
                span = self.high[entering] - self.low[entering]
                if span <= limit:
                    if span == np.inf:
                        break
                    level += span * rate
                    self.value[entering] = self.high[entering] if way[j] > 0 else self.low[entering]
                    way[j] = -way[j]
                    continue
                i = (speed * (room <= limit * speed)).argmax()
                step, pivot = room[i] / speed[i], table[i, j]
                level += step * rate
                self.value[basic[i]] = high[i] if rate[i] > 0 else low[i]
                level[i] = self.value[entering] + step * way[j]
                way[j] = 0 if high[i] == low[i] else -1 if rate[i] > 0 else 1
                low[i], high[i] = self.low[entering], self.high[entering]
                basic[i], others[j] = entering, basic[i]
                row, column = table[i] / -pivot, table[:, j].copy()
                row[j] = 1 / pivot
                table[:, j] = 0
                dger(1.0, column, row, a=table, overwrite_a=True)
                table[i] = row
                change, reduced[j] = reduced[j], 0
                reduced += change * row
                change, weight[j] = weight[j], 1
                np.maximum(weight, change * np.abs(row), out=weight)
        self.value[basic] = level
        return reduced
