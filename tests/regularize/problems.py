"""Five first-kind equations, by the midpoint rule on their published kernels and solutions."""

import numpy as np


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
