"""A smooth curve through the picks of one reflection, which gives each of them a slowness."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from jaxinv.traveltime.picks._record import Observed

LEAST = 3  # distances


class Moveout(NamedTuple):
    """One entry for each pick."""

    time: np.ndarray
    slowness: np.ndarray
    slowness_error: np.ndarray
    curvature: np.ndarray  # d²T/dX²
    sigma: np.ndarray  # as stated, or as much more as the scatter asks
    vertical: float  # the time at no distance, roughly


def fit_moveout(picks: Observed) -> Moveout:
    """Fit T² as a polynomial in X² (Taner and Koehler 1969), of the degree that the Bayesian criterion prefers."""
    x, t, reach = picks.distance, picks.time, picks.distance.max()
    weight, u, fits = 1 / (2 * np.maximum(t, 1e-3 * t.max()) * picks.sigma), (x / reach) ** 2, []
    for degree in range(1, 1 + np.clip(np.unique(x).size // 3, 1, 4)):
        matrix = polynomial.polyvander(u, degree) * weight[:, None]
        inverse = np.linalg.pinv(matrix)
        coefficients = inverse @ (t**2 * weight)
        misfit = ((matrix @ coefficients - t**2 * weight) ** 2).sum()
        score = x.size * np.log(max(misfit, 1e-300)) + degree * np.log(x.size)
        fits.append((score, degree, max(misfit / (x.size - degree - 1), 1), coefficients, inverse))
    _, degree, variance, coefficients, inverse = min(fits, key=lambda fit: fit[:2])
    time = np.sqrt(np.maximum(polynomial.polyval(u, coefficients), 1e-6 * t.max() ** 2))
    first = polynomial.polyvander(u, degree - 1) @ polynomial.polyder(
        np.eye(degree + 1)
    )  # d/du of each power
    rate = first * (x / reach**2 / time)[:, None]
    slowness = np.maximum(rate @ coefficients, 0)
    second = 2 * u * polynomial.polyval(u, polynomial.polyder(coefficients, 2))
    curvature = ((first @ coefficients + second) / reach**2 - slowness**2) / time
    error = np.sqrt(variance * ((rate @ (inverse @ inverse.T)) * rate).sum(1).clip(0))
    vertical = float(np.sqrt(max(coefficients[0], 0)))
    return Moveout(time, slowness, error, curvature, picks.sigma * np.sqrt(variance), vertical)
