"""Five first-kind equations, by the midpoint rule on their published kernels, and solutions by SciPy."""

import numpy as np
from scipy import linalg, optimize, signal


def _midpoints(start, stop, n):
    return start + (stop - start) * (np.arange(n) + 0.5) / n, (stop - start) / n


def shaw(n):
    """Shaw (1972): one-dimensional image restoration."""
    t, step = _midpoints(-np.pi / 2, np.pi / 2, n)
    s = t[:, None]
    kernel = ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2
    return kernel * step, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


def phillips(n):
    """Phillips (1962)."""
    t, step = _midpoints(-6, 6, n)

    def bump(x):
        return np.where(np.abs(x) < 3, 1 + np.cos(np.pi * x / 3), 0)

    return bump(t[:, None] - t) * step, bump(t)


def baart(n):
    """Baart (1982)."""
    t, step = _midpoints(0, np.pi, n)
    return np.exp(t[:, None] / 2 * np.cos(t)) * step, np.sin(t)


def deriv2(n):
    """The Green's function of the second derivative (Delves and Mohamed, 1985)."""
    t, step = _midpoints(0, 1, n)
    s = t[:, None]
    return np.minimum(s, t) * (np.maximum(s, t) - 1) * step, t


def gravity(n, depth=0.25):
    """The vertical attraction of a buried line of mass (Wing, 1991)."""
    t, step = _midpoints(0, 1, n)
    kernel = depth * (depth**2 + (t[:, None] - t) ** 2) ** -1.5
    return kernel * step, np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t)


ALL = [shaw, phillips, baart, deriv2, gravity]


def noisy(clean, level, seed=0):
    """Data whose error is `level` times their norm, and the norm of that error."""
    error = np.random.default_rng(seed).normal(size=clean.shape)
    noise = level * np.linalg.norm(clean)
    return clean + noise * error / np.linalg.norm(error), noise


def sobolev(n, order, step=1.0):
    """L such that ‖L x‖² is the integral of the squares of x and of its derivatives up to `order`."""
    return step**0.5 * np.vstack([np.diff(np.eye(n), k, axis=0) / step**k for k in range(order + 1)])


def stacked(A, data, alpha, L=None, prior=None):
    """Tikhonov's problem as plain least squares."""
    L = np.eye(A.shape[1]) if L is None else L
    pull = np.zeros(len(L)) if prior is None else L @ prior
    return np.vstack([A, alpha**0.5 * L]), np.r_[data, alpha**0.5 * pull]


def solution(*problem):
    return linalg.lstsq(*stacked(*problem))[0]


def root(gap):
    """The α at which `gap` changes sign."""
    return np.exp(optimize.brentq(lambda t: gap(np.exp(t)), -35, 15, xtol=1e-13))


def convolution(kernel, shape):
    """The matrix that blurs an array, longer by the kernel's reach, into one of `shape`."""
    wide = tuple(np.add(shape, kernel.shape) - 1)
    units = np.eye(np.prod(wide)).reshape(-1, *wide)
    return np.array([signal.convolve(unit, kernel, "valid").ravel() for unit in units]).T, wide
