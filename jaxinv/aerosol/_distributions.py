"""The size distributions of Yagola et al. (2014, §47), their moments, and conversions between their forms."""

import math
import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jaxinv.aerosol._optics import common_shape
from jaxinv.core import types
from jaxinv.core.checks import all_positive, finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import concrete, traceable
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.core.types import ArrayLike

_WEIGHTS = {"N": (1.0, 0), "A": (4 * math.pi, 2), "V": (4 * math.pi / 3, 3)}  # factor and power of r


@traceable
@concrete()
def convert(radius: ArrayLike, values: ArrayLike, source: str, target: str) -> types.Array:
    """Convert a size distribution between number, area and volume, per radius or per logarithm of radius.

    Args:
        radius: Positive, in any unit.
        values: The distribution, with a last axis of radii.
        source, target: Its form now and afterwards: "dN/dr", "dA/dr", "dV/dr", "dN/dlnr", "dA/dlnr" or
            "dV/dlnr". A is the surface area, 4πr² for each particle.

    Returns:
        The distribution in the form `target`.
    """
    _require("radius", radius, above=0)
    (from_factor, from_power), (to_factor, to_power) = _form(source), _form(target)
    radius, values = jnp.asarray(radius) * 1.0, jnp.asarray(values)
    common_shape(radius=radius, values=values)
    power = (
        to_power - from_power
    )  # in two steps, as the fourth power of a radius in metres may not fit in float32
    return values * (to_factor / from_factor) * radius ** (power // 2) * radius ** (power - power // 2)


@pytree
class Distribution:
    """An analytic size distribution of particles (Yagola et al., 2014, §47).

    Make one with a method such as `Distribution.lognormal`, whose formula is dN/dr up to its normalization and
    whose `number` is the count of particles. Radii are in any one unit. Parameters broadcast against each other
    and against the radii, and can be differentiated.

    Example:
        >>> from jaxinv import aerosol
        >>> print(f"{aerosol.Distribution.lognormal(0.1, 1.5).effective_radius:.3f}")
        0.151
    """

    parameters: tuple[ArrayLike, ...]
    number: "float | types.Array"
    family: str = static()

    @staticmethod
    def normal(mean: ArrayLike, std: ArrayLike, *, number: ArrayLike = 1.0) -> "Distribution":
        """The normal distribution exp(-(r - mean)² / 2 std²), cut off at r = 0.

        Args:
            mean, std: The radius at the peak and the standard deviation, both positive.
            number: The count of particles.
        """
        return _make("normal", number, mean=(mean, 0), std=(std, 0))

    @staticmethod
    def lognormal(median: ArrayLike, sigma: ArrayLike, *, number: ArrayLike = 1.0) -> "Distribution":
        """The lognormal distribution with the number median radius `median` and geometric deviation `sigma` > 1.

        Args:
            median: A positive radius.
            sigma: exp of the standard deviation of ln r.
            number: The count of particles.
        """
        return _make("lognormal", number, median=(median, 0), sigma=(sigma, 1))

    @staticmethod
    def junge(
        exponent: ArrayLike, smallest: ArrayLike = 0.1, largest: ArrayLike = 1.0, *, number: ArrayLike = 1.0
    ) -> "Distribution":
        """Junge's power law r^-exponent from `smallest` to `largest`, and zero outside.

        Args:
            exponent: Any real number.
            smallest, largest: Positive radii.
            number: The count of particles.
        """
        limits = {"smallest": (smallest, 0), "largest": (largest, 0)}
        made = _make("power", number, exponent=(exponent, -np.inf), **limits)
        if not traced(smallest, largest) and np.any(np.less_equal(largest, smallest)):
            raise InputError("largest must exceed smallest.")
        return made

    @staticmethod
    def nukiyama_tanasawa(
        p: ArrayLike, b: ArrayLike, q: ArrayLike, *, number: ArrayLike = 1.0
    ) -> "Distribution":
        """The Nukiyama-Tanasawa distribution r^p exp(-b r^q).

        Args:
            p: Above -1.
            b, q: Positive.
            number: The count of particles.
        """
        return _make("gamma", number, p=(p, -1), b=(b, 0), q=(q, 0))

    @staticmethod
    def rosin_rammler(b: ArrayLike, alpha: ArrayLike, *, number: ArrayLike = 1.0) -> "Distribution":
        """The Rosin-Rammler distribution exp(-b r^alpha).

        If that is to be the share of particles above r, use ``nukiyama_tanasawa(alpha - 1, b, alpha)``.

        Args:
            b, alpha: Positive.
            number: The count of particles.
        """
        return _make("gamma", number, p=(0.0, -1), b=(b, 0), alpha=(alpha, 0))

    @staticmethod
    def khrgian_mazin(b: ArrayLike, *, number: ArrayLike = 1.0) -> "Distribution":
        """The Khrgian-Mazin distribution r² exp(-b r), whose mean radius is 3 / b.

        Args:
            b: Positive, per unit of radius.
            number: The count of particles.
        """
        return _make("gamma", number, p=(2.0, -1), b=(b, 0), q=(1.0, 0))

    @staticmethod
    def deirmendjian(
        alpha: ArrayLike, b: ArrayLike, gamma: ArrayLike, *, number: ArrayLike = 1.0
    ) -> "Distribution":
        """Deirmendjian's modified gamma distribution of hazes and clouds, r^alpha exp(-b r^gamma).

        Args:
            alpha: Above -1.
            b, gamma: Positive.
            number: The count of particles.
        """
        return _make("gamma", number, alpha=(alpha, -1), b=(b, 0), gamma=(gamma, 0))

    @staticmethod
    def gamma(alpha: ArrayLike, beta: ArrayLike, *, number: ArrayLike = 1.0) -> "Distribution":
        """The gamma distribution r^alpha exp(-r / beta).

        Args:
            alpha: Above -1.
            beta: A positive radius.
            number: The count of particles.
        """
        _require("beta", beta, above=0)
        return _make("gamma", number, alpha=(alpha, -1), b=(1 / _array(beta), 0), q=(1.0, 0))

    @staticmethod
    def two_term(
        alpha: ArrayLike, beta: ArrayLike, share: ArrayLike, *, number: ArrayLike = 1.0
    ) -> "Distribution":
        """The sum of two exponentials, share alpha exp(-alpha r) + (1 - share) beta exp(-beta r).

        Args:
            alpha, beta: Positive, per unit of radius.
            share: Of the particles in the first term, from 0 to 1.
            number: The count of particles.
        """
        made = _make("two-term", number, alpha=(alpha, 0), beta=(beta, 0), share=(share, -np.inf))
        if not traced(share) and np.any(np.less(share, 0) | np.greater(share, 1)):
            raise InputError("share must lie between 0 and 1.")
        return made

    @traceable
    @concrete()
    def density(self, radius: ArrayLike, form: str = "dN/dr") -> types.Array:
        """Evaluate the distribution.

        Args:
            radius: Positive radii.
            form: Any that `convert` knows.

        Returns:
            Its value at each radius.
        """
        _require("radius", radius, above=0)
        r, parameters = jnp.asarray(radius) * 1.0, [jnp.asarray(p) for p in self.parameters]
        return convert(r, self.number * _FAMILIES[self.family][0](r, *parameters), "dN/dr", form)

    @traceable
    @concrete()
    def moment(self, order: ArrayLike) -> types.Array:
        """The mean of r^order over the particles.

        Args:
            order: Any real number.

        Returns:
            The moment, which is infinite where its integral diverges.
        """
        parameters = [jnp.asarray(p) for p in self.parameters]
        return _FAMILIES[self.family][1](jnp.asarray(order) * 1.0, *parameters)

    @property
    def area(self) -> types.Array:
        """The surface area of all particles."""
        return 4 * math.pi * self.number * self.moment(2)

    @property
    def volume(self) -> types.Array:
        """The volume of all particles."""
        return 4 * math.pi / 3 * self.number * self.moment(3)

    @property
    def effective_radius(self) -> types.Array:
        """The effective radius, which is the third moment over the second."""
        return self.moment(3) / self.moment(2)


def _make(family: str, number: Any, **parameters: tuple[Any, float]) -> Distribution:
    """Each parameter comes with the bound that it must exceed."""
    for name, (value, bound) in parameters.items():
        _require(name, value, above=bound)
    all_positive(number, "number", zero=True)
    return Distribution(tuple(_array(value) for value, _ in parameters.values()), _array(number), family)


def _array(value: Any) -> Any:
    if isinstance(value, Array):
        return value * 1.0
    return float(value) if np.ndim(value) == 0 else np.asarray(value, float)


def _require(name: str, value: Any, *, above: float) -> None:
    if not traced(value) and np.any((values := finite(value, name)) <= above):
        raise InputError(f"{name} must be greater than {above:g}, not {values.min():g}.")


def _form(text: str) -> tuple[float, int]:
    match = re.fullmatch(r"d([NAV])/d(ln)?r", str(text).replace(" ", ""))
    if not match:
        raise InputError(f"The form {text!r} is unknown. Use dN, dA or dV over dr or dlnr, as in 'dV/dlnr'.")
    factor, power = _WEIGHTS[match[1]]
    return factor, power + bool(match[2])


def _normal(r: Array, mean: Array, std: Array) -> Array:
    return jnp.exp(-(((r - mean) / std) ** 2) / 2) / (math.sqrt(2 * math.pi) * std * ndtr(mean / std))


def _normal_moment(k: Array, mean: Array, std: Array) -> Array:
    """By quadrature in r^(1/8), which smooths the singularity of a fractional power at zero."""
    k, mean, std = (a[..., None] for a in jnp.broadcast_arrays(k, mean, std))
    nodes, weights = (jnp.asarray(a, mean.dtype) for a in np.polynomial.legendre.leggauss(160))
    cut = mean < 9 * std
    low = jnp.where(cut, 0, jnp.where(cut, 1, mean - 9 * std + 1e-3 * std) ** 0.125)
    high = (mean + (9 + jnp.sqrt(1 + jnp.abs(k))) * std) ** 0.125
    root = low + (high - low) * (nodes + 1) / 2
    total = (4 * (high - low) * weights * root ** (8 * k + 7) * _normal(root**8, mean, std)).sum(-1)
    # Far from zero, plain nodes serve. Float32 could not resolve a narrow peak in r^(1/8).
    narrow = mean > 30 * (1 + jnp.abs(k)) * std
    peak = (mean + jnp.where(narrow, std, 0) * 12 * nodes) ** k * jnp.exp(-72 * nodes**2)
    total = jnp.where(narrow[..., 0], (12 / math.sqrt(2 * math.pi) * weights * peak).sum(-1), total)
    return jnp.where((cut & (k <= -1))[..., 0], jnp.inf, total)


def _lognormal(r: Array, median: Array, sigma: Array) -> Array:
    width = jnp.log(sigma)
    return jnp.exp(-((jnp.log(r / median) / width) ** 2) / 2) / (math.sqrt(2 * math.pi) * width * r)


def _lognormal_moment(k: Array, median: Array, sigma: Array) -> Array:
    return median**k * jnp.exp((k * jnp.log(sigma)) ** 2 / 2)


def _log_power_integral(power: Array, span: Array) -> Array:
    """The logarithm of the integral of r^power from 1 to exp(span), smooth through the logarithmic case."""
    t = (power + 1) * span
    near = jnp.abs(t) < 0.1
    size = jnp.abs(jnp.where(near, 1, t))
    series = t / 2 + t**2 * (1 / 24 - t**2 * (1 / 2880 - t**2 * (1 / 181440 - t**2 / 9676800)))
    return jnp.log(span) + jnp.where(near, series, jnp.maximum(t, 0) + jnp.log(-jnp.expm1(-size) / size))


def _power(r: Array, exponent: Array, low: Array, high: Array) -> Array:
    """Radii count in units of `low`, so that their powers fit in float32 whatever their own unit."""
    between = (r >= low) & (r <= high)
    log = -exponent * jnp.log(jnp.where(between, r, low) / low) - _log_power_integral(
        -exponent, jnp.log(high / low)
    )
    return jnp.where(between, jnp.exp(log) / low, 0)


def _power_moment(k: Array, exponent: Array, low: Array, high: Array) -> Array:
    span = jnp.log(high / low)
    return jnp.exp(
        k * jnp.log(low) + _log_power_integral(k - exponent, span) - _log_power_integral(-exponent, span)
    )


def _stirling_rest(a: Array) -> Array:
    """ln Γ(a) less Stirling's formula. With it, the large terms of a narrow distribution cancel on paper."""
    small, large = jnp.where(a < 15, a, 1), jnp.where(a < 15, 15, a)
    series = (
        jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], a.dtype), large**-2) / large
    )
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(a < 15, direct, series)


def _gamma(r: Array, p: Array, b: Array, q: Array) -> Array:
    a = (p + 1) / q
    log = q * jnp.log(r) + jnp.log(b / a)  # of b r^q over its mean a
    excess = jnp.expm1(jnp.minimum(log, 60)) - log
    return q / r * jnp.sqrt(a / (2 * math.pi)) * jnp.exp(-a * excess - _stirling_rest(a))


def _gamma_moment(k: Array, p: Array, b: Array, q: Array) -> Array:
    a, more = (p + 1) / q, jnp.where(p + k > -1, k / q, 0)
    log = more * (jnp.log(a / b) - 1) + (a + more - 0.5) * jnp.log1p(more / a)
    return jnp.where(p + k > -1, jnp.exp(log + _stirling_rest(a + more) - _stirling_rest(a)), jnp.inf)


def _two_term(r: Array, alpha: Array, beta: Array, share: Array) -> Array:
    return share * alpha * jnp.exp(-alpha * r) + (1 - share) * beta * jnp.exp(-beta * r)


def _two_term_moment(k: Array, alpha: Array, beta: Array, share: Array) -> Array:
    return jnp.where(k > -1, jnp.exp(gammaln(k + 1)) * (share * alpha**-k + (1 - share) * beta**-k), jnp.inf)


_FAMILIES: dict[str, Any] = {
    "normal": (_normal, _normal_moment),
    "lognormal": (_lognormal, _lognormal_moment),
    "power": (_power, _power_moment),
    "gamma": (_gamma, _gamma_moment),
    "two-term": (_two_term, _two_term_moment),
}
