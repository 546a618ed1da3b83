"""What can be derived from a gravity or total-field magnetic anomaly, as multipliers of its spectrum."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.pytrees import traced

Direction = tuple[float, float]
"""Inclination (positive down) and declination (east of north), in degrees."""

UNITS = {"gravity": "mGal", "magnetic": "nT", None: "data units"}
GRADIENTS = ("g_ee", "g_nn", "g_zz", "g_en", "g_ez", "g_nz", "g_uv")
"""The last is the curvature (g_nn - g_ee) / 2 that Falcon measures beside g_en."""
DERIVATIVES = ("d_east", "d_north", "d_up")
COMBINED = ("horizontal_gradient", "total_gradient", "tilt")
"""Nonlinear functions of the three `DERIVATIVES`: see `combine`."""
GRAVITY = ("g_z", "g_e", "g_n", *GRADIENTS, "potential")
REDUCED = ("rtp", "pseudo_gravity")
"""Those that depend on the direction of the sources' magnetization."""
MAGNETIC = ("b_e", "b_n", "b_u", *REDUCED)
NAMES = ("field", *DERIVATIVES, *COMBINED, *GRAVITY, *MAGNETIC)

_AZIMUTH = np.arange(1024) * (2 * np.pi / 1024)
_AXES = {"e": 1j * np.cos(_AZIMUTH), "n": 1j * np.sin(_AZIMUTH), "z": np.ones(_AZIMUTH.size)}  # z is down
_EOTVOS = 1e4  # in one mGal/m
_POISSON = 6.6743e-6  # mGal of pseudo-gravity in one nT m, for 100 kg/m³ to each A/m
_GAIN = 1 / np.sin(np.radians(12)) ** 2  # reduction to the pole is damped beyond that of 12° inclination
_HARMONICS = 96


@dataclasses.dataclass(frozen=True)
class Operator:
    """The multiplier k**power Σ seriesₘ exp(i m θ), m = -M..M, where θ turns from east to north.

    A constant added to the field has no azimuth; it adds ``constant + slope * upward`` times itself.
    """

    power: int
    series: tuple[complex, ...]
    constant: float = 0.0
    slope: float = 0.0

    def spectrum(self, k_east: Any, k_north: Any) -> Any:
        """The multiplier at angular wavenumbers, for fields that go as exp(+i k·x). `constant` at k = 0."""
        k = jnp.hypot(k_east, k_north)
        safe = jnp.where(k > 0, k, 1)
        turn = (k_east + 1j * k_north) / safe
        half = len(self.series) // 2
        total = jnp.polyval(jnp.asarray(self.series[::-1], turn.dtype), turn) * jnp.conj(turn) ** half
        return jnp.where(k > 0, total * safe**self.power, self.constant)


def listed(names: str | Sequence[str]) -> list[str]:
    """One name or several, as a list that is not empty."""
    if not len(names):
        raise InputError("Name at least one quantity.")
    return [names] if isinstance(names, str) else list(names)


def check(name: str, kind: str | None) -> None:
    """Refuse a name that is unknown, or that does not derive from this kind of data."""
    other = {"gravity": MAGNETIC, "magnetic": GRAVITY, None: ()}[kind]
    if name not in NAMES or name in other:
        cause = f"{name!r} cannot be derived from {kind} data" if name in other else f"{name!r} is unknown"
        known = ", ".join(known for known in NAMES if known not in other)
        raise InputError(f"The quantity {cause}. Choose from: {known}.")


def unit(name: str, kind: str | None) -> str:
    fixed = {"tilt": "degree", "potential": "J/kg", "pseudo_gravity": "mGal"} | dict.fromkeys(GRADIENTS, "E")
    return fixed.get(name, UNITS[kind] + ("/m" if name in DERIVATIVES + COMBINED else ""))


def directions(
    field: Any, magnetization: Any, convergence: float = 0.0
) -> tuple[Direction | None, Direction | None]:
    """Validate both directions, and turn them from true north to a grid north `convergence` degrees east of it."""
    if is_auto(magnetization):
        raise InputError(
            "magnetization='auto' is for grids that are not JAX arrays. For a survey, fit it and then call "
            "model.with_magnetization('auto')."
        )
    field = _direction(field, argument("direction"), convergence)
    return field, _direction(magnetization, argument("magnetization"), convergence)


def _direction(angles: Sequence[float] | None, option: str, convergence: float) -> Direction | None:
    if angles is None:
        return None
    if traced(angles):
        raise InputError(f"{option} cannot be traced. Pass two numbers, or close over them.")
    try:
        inclination, declination = map(float, angles)
    except (TypeError, ValueError):
        raise InputError(f"{option} must be two numbers: the inclination and the declination.") from None
    if not (abs(inclination) <= 90 and abs(declination) <= 360):
        raise InputError(f"{option} needs an inclination within ±90° and a declination within ±360°.")
    return inclination, (declination - convergence + 180) % 360 - 180 if convergence else declination


def is_auto(magnetization: Any) -> bool:
    """Whether the caller asks for the magnetization to be estimated."""
    return isinstance(magnetization, str) and magnetization == "auto"


def needed(field: Direction | None, purpose: str) -> Direction:
    """The direction of the Earth's field, or a message on how to give it."""
    if field is None:
        option = argument("direction=(inclination, declination)", flag="--direction INC DEC")
        raise InputError(
            f"{purpose} needs the direction of the Earth's field: pass {option}. For data with a CRS, the IGRF gives "
            f"it from the survey's {argument('--date')}."
        )
    return field


def operators(name: str, field: Direction | None, magnetization: Direction | None) -> list[Operator]:
    """The multiplier of a linear quantity, or those of the three derivatives that `combine` makes it from."""
    return [operator(part, field, magnetization) for part in (DERIVATIVES if name in COMBINED else [name])]


def operator(name: str, field: Direction | None = None, magnetization: Direction | None = None) -> Operator:
    """The multiplier of a linear quantity. The magnetization is along the field unless given."""
    if name in MAGNETIC:
        field = needed(field, name)
        return _magnetic(name, field, magnetization or field)
    if name in ("field", "g_z"):
        return Operator(0, (1,), constant=1.0)
    if name == "potential":
        return Operator(-1, (1e-5,), slope=-1e-5)
    if name in DERIVATIVES:
        return Operator(1, _series({"d_east": _AXES["e"], "d_north": _AXES["n"], "d_up": -_AXES["z"]}[name]))
    if name == "g_uv":
        return Operator(1, _series(_EOTVOS * (_AXES["n"] ** 2 - _AXES["e"] ** 2) / 2))
    if name in GRADIENTS:
        return Operator(1, _series(_EOTVOS * _AXES[name[2]] * _AXES[name[3]]))
    return Operator(0, _series(_AXES[name[2]]))


def combine(name: str, *parts: Any) -> Any:
    """A quantity from the results of its `operators`. Tilt is in degrees, positive over a positive source."""
    if name not in COMBINED:
        return parts[0]
    east, north, up = parts
    horizontal = jnp.hypot(east, north)
    if name == "tilt":
        return jnp.degrees(jnp.arctan2(-up, horizontal))
    return horizontal if name == "horizontal_gradient" else jnp.hypot(horizontal, up)


@functools.lru_cache(maxsize=256)
def product(first: Operator, second: Operator) -> tuple[int, tuple[tuple[float, float], ...]]:
    """The power and series that make `layers.covariance` the covariance of two quantities."""
    both = np.convolve(first.series, np.conj(second.series[::-1]))
    both = both[both.size // 2 :]  # the orders from zero up
    both = both * 1j ** np.arange(both.size) * np.where(np.arange(both.size) > 0, 2, 1)
    return first.power + second.power, tuple((float(c.real), float(c.imag)) for c in both)


def vector(angles: Direction) -> np.ndarray:
    """East, north and down."""
    inclination, declination = np.radians(angles)
    level = np.cos(inclination)
    return np.array([level * np.sin(declination), level * np.cos(declination), np.sin(inclination)])


def angle(first: np.ndarray, second: np.ndarray) -> float:
    """Between two unit vectors, in degrees."""
    return float(np.degrees(np.arccos(np.clip(first @ second, -1, 1))))


def _magnetic(name: str, field: Direction, magnetization: Direction) -> Operator:
    along_field, along_sources = (vector(d) @ np.array(list(_AXES.values())) for d in (field, magnetization))
    if name in REDUCED:
        inverse = _inverse(along_field * along_sources, _GAIN, name)
        return Operator(0, _series(inverse)) if name == "rtp" else Operator(-1, _series(_POISSON * inverse))
    axis, sign = {"b_e": ("e", 1), "b_n": ("n", 1), "b_u": ("z", -1)}[name]
    share = sign * vector(field)["enz".index(axis)]
    return Operator(0, _series(sign * _AXES[axis] * _inverse(along_field, _GAIN**0.5, name)), float(share))


def _inverse(values: np.ndarray, gain: float, name: str) -> np.ndarray:
    """1 / values, damped where that would pass `gain`."""
    damping = max(1 / gain - np.abs(values).min(), 0) / 2
    if damping > 1e-9:
        warn(
            f"At so low an inclination, {name} is damped: features that strike along the declination "
            "leave almost no anomaly, and come out too weak."
        )
    return np.conj(values) / (np.abs(values) ** 2 + damping**2)


def _series(values: np.ndarray) -> tuple[complex, ...]:
    """Fourier coefficients of a function of the azimuth, as far as they pass 1e-6 of the largest."""
    coefficients = np.fft.fft(values) / values.size
    order = np.abs(np.fft.fftfreq(values.size, 1 / values.size)).astype(int)
    half = min(order[np.abs(coefficients) > 1e-6 * np.abs(coefficients).max()].max(), _HARMONICS)
    return tuple(complex(c) for c in coefficients[np.arange(-half, half + 1)])
