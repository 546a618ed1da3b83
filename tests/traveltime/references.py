"""Ray integrals by quadrature and models that several test modules share."""

import numpy as np

STEP = [0, 10, 10, 15, 15, 415], [5, 6, 5.4, 5.4, 6, 46]
NOTCH = [0, 10, 14, 22, 422], [5, 6, 5, 6, 26]
TWO = [0, 10, 12, 16, 30, 33, 39, 200], [5, 6, 5.2, 6, 7, 6, 7, 14]
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def ray(depth, velocity, p, radius=None, source=0.0):
    """Distance, time and deepest point of one ray, or NaN. On a sphere, degrees and time per degree."""
    depth, velocity = np.asarray(depth, float), np.asarray(velocity, float)
    curvature, unit = (0, 1) if radius is None else (1 / radius, np.radians(radius))
    p = p / unit
    margin = 1 - curvature * depth - p * velocity
    if margin[0] < 0 or (margin > 0).all():
        return np.nan, np.nan, np.nan
    k = np.argmax(margin[1:] <= 0) + 1
    share = margin[k - 1] / (margin[k - 1] - margin[k])
    z, v = (np.r_[x[:k], x[k - 1] + share * (x[k] - x[k - 1])] for x in (depth, velocity))
    if z[-1] < source:
        return np.nan, np.nan, np.nan
    if source:
        at = np.searchsorted(z, source)
        z, v = np.insert(z, at, source), np.insert(v, at, np.interp(source, z, v))
    angle = np.pi * (_POINTS[:, None] + 1) / 2  # the substitution removes a root at either end of a layer
    f, df = (1 - np.cos(angle)) / 2, np.pi / 4 * np.sin(angle) * _WEIGHTS[:, None]
    rho, speed = 1 - curvature * (z[:-1] + f * np.diff(z)), v[:-1] + f * np.diff(v)
    path = df * np.diff(z) * np.where(z[1:] <= source, 1, 2) / np.sqrt(rho**2 - (p * speed) ** 2)
    return (path * p * speed / rho).sum() / unit, (path * rho / speed).sum(), z[-1]


def fan(depth, velocity, slowness, radius=None, source=0.0):
    return np.array([ray(depth, velocity, p, radius, source) for p in slowness]).T


def first_arrivals(depth, velocity, distance):
    """The lower envelope of a dense fan of rays through a flat model. NaN in a shadow."""
    edges = 1 / np.unique(np.maximum.accumulate(velocity))
    best = np.full(len(distance), np.inf)
    for upper, lower in zip(edges[:-1], edges[1:]):
        p = upper + (lower - upper) * np.linspace(1e-3, 1 - 1e-9, 150) ** 2
        x, t, _ = fan(depth, velocity, p)
        into = np.asarray(distance)[:, None] - x[:-1]
        time = t[:-1] + into * (p[:-1] + np.diff(p) * into / (2 * np.diff(x)))
        best = np.minimum(best, np.where(into * (into - np.diff(x)) <= 0, time, np.inf).min(1))
    return np.where(np.isfinite(best), best, np.nan)


def padded(depth, velocity, nodes):
    """The same model with its last node repeated, so that models of any size share compiled code."""
    return [np.pad(np.asarray(x, float), (0, nodes - len(x)), "edge") for x in (depth, velocity)]
