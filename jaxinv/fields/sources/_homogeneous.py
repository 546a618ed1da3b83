"""The harmonic fields that satisfy Euler's equation exactly, for any real structural index N.

About a compact source they are R⁻ᴺ Pᴺ⁻¹ₘ(cos θ) exp(i m φ), with Legendre functions that are regular above it. About
a 2-D source they are the two parts of (w + i x)⁻ᴺ. Any direction of the field or of the magnetization only mixes them.
"""

import numpy as np

_ORDERS = np.arange(3)  # of m. The directions of the field and of the magnetization each add one.
_TERMS = np.arange(20)
_NUDGE = 1e-4


def compact(offset: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Five fields on the last axis, at points that are `offset` east, north and up from a source.

    `offset` has the shape (trials, points, 3), and `index` (trials,).
    """
    distance = np.linalg.norm(offset, axis=-1)
    index, cosine = _off_integers(index), np.maximum(offset[..., 2] / distance, -0.5)
    degree, n = index[:, None, None] - 1, _TERMS[:, None]
    ratios = (n - degree) * (n + degree + 1) / ((n + 1 + _ORDERS) * (n + 1))  # of a hypergeometric series
    powers = np.cumprod(np.broadcast_to((1 - cosine[..., None]) / 2, (*cosine.shape, _TERMS.size)), axis=-1)
    turn = (offset[..., 0] + 1j * offset[..., 1]) / (distance * (1 + cosine))
    radial = (1 + powers @ np.cumprod(ratios, axis=1)) * (distance ** -index[:, None])[..., None]
    fields = radial[..., 1:] * np.cumprod(np.broadcast_to(turn[..., None], radial[..., 1:].shape), axis=-1)
    return np.concatenate([radial[..., :1], fields.real, fields.imag], axis=-1)


def elongated(across: np.ndarray, up: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Two fields on the last axis, at points `across` the strike and `up` from a source, both (trials, points)."""
    field = (up + 1j * across) ** -_off_integers(index)[:, None]
    return np.stack([field.real, field.imag], axis=-1)


def _off_integers(index: np.ndarray) -> np.ndarray:
    """At 0 and -1 some fields are planes. Just beside those, what they add to a plane is the logarithmic field."""
    return np.where((index < 0.5) & (np.abs(index - np.round(index)) < _NUDGE / 2), index + _NUDGE, index)
