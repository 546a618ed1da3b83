"""Elastic moduli, wave speeds and what happens at one interface (Yagola et al., 2014, §43-45)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import all_positive
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.types import ArrayLike


@pytree
class Elastic:
    """An isotropic solid or a fluid. With SI input, moduli are in Pa. Speeds are None without a density."""

    young: Array
    bulk: Array
    shear: Array
    lame: Array
    poisson: Array
    vp: Array | None
    vs: Array | None
    rayleigh: Array | None


@pytree
class Interface:
    """Displacement amplitudes and shares of energy at normal incidence."""

    reflection: Array
    transmission: Array
    reflected_energy: Array
    transmitted_energy: Array


def _positive(**named: Any) -> list[Array]:
    for name, value in named.items():
        all_positive(value, name)
    return [jnp.asarray(value) * 1.0 for value in named.values()]


@traceable
def elastic(
    *,
    young: ArrayLike | None = None,
    bulk: ArrayLike | None = None,
    shear: ArrayLike | None = None,
    lame: ArrayLike | None = None,
    poisson: ArrayLike | None = None,
    vp: ArrayLike | None = None,
    vs: ArrayLike | None = None,
    density: ArrayLike | None = None,
) -> Elastic:
    """All elastic constants from any two of them, in any consistent units.

    Where a pair fits two solids (`young` with `vp`), the one with a positive Poisson ratio is returned.
    `lame` = 0 with `poisson` = 0 fixes no solid. See Yagola et al. (2014), §43-45.

    Args:
        young: Young's modulus.
        bulk: The bulk modulus.
        shear: The shear modulus.
        lame: Lamé's first parameter.
        poisson: Poisson's ratio.
        vp: The speed of P waves.
        vs: The speed of S waves.
        density: Needed to give or to get speeds.

    Returns:
        The moduli and, with a density, the speeds of P, S and Rayleigh waves. Traced values that no stable
        material has give NaN.

    Example:
        >>> from jaxinv import impedance
        >>> round(float(impedance.elastic(young=50e9, poisson=0.25, density=2500.0).vp))
        4899
    """
    moduli = {"young": young, "bulk": bulk, "shear": shear, "lame": lame}
    options = {**moduli, "poisson": poisson, "vp": vp, "vs": vs}
    given = {name: jnp.asarray(value) * 1.0 for name, value in options.items() if value is not None}
    names = " and ".join(given) or "none"
    speeds = [given[name] for name in ("vp", "vs") if name in given]
    rho: Any = None if density is None else _positive(density=density)[0]
    if rho is None and speeds:
        raise InputError("A speed gives a modulus only together with the density.")
    if len(given) != 2 or {"vs", "shear"} == set(given):
        raise InputError(f"Give exactly two independent constants, not {names}.")
    for name, modulus in (("vp", "wave"), ("vs", "shear")):
        if name in given:
            given[modulus] = rho * given.pop(name) ** 2
    lame, shear = jnp.broadcast_arrays(*_lame_pair(given))
    bulk = lame + 2 * shear / 3
    if not traced(lame, shear) and not (
        np.all((bulk > 0) & (shear >= 0) & jnp.isfinite(bulk)) and all(np.all(speed >= 0) for speed in speeds)
    ):
        raise InputError(f"No stable material has these values of {names}, or they do not determine one.")
    stable = (bulk > 0) & (shear >= 0)
    lame, shear, bulk = (jnp.where(stable, modulus, jnp.nan) for modulus in (lame, shear, bulk))
    young, poisson = 3 * shear * (bulk / (lame + shear)), lame / (2 * (lame + shear))
    if density is None:
        return Elastic(young, bulk, shear, lame, poisson, None, None, None)
    vp, vs = jnp.sqrt((lame + 2 * shear) / rho), jnp.sqrt(shear / rho)
    return Elastic(young, bulk, shear, lame, poisson, vp, vs, vs * _rayleigh(shear / (lame + 2 * shear)))


def _lame_pair(given: dict[str, Array]) -> tuple[Array, Array]:
    """λ and μ. Each constant but Young's modulus is one linear equation ``a λ + b μ = c``."""
    weights = {"bulk": (1, 2 / 3), "shear": (0, 1), "lame": (1, 0), "wave": (1, 2)}
    rows: list[tuple[Any, Any, Any]] = [(*weights[name], given[name]) for name in weights if name in given]
    if "poisson" in given:
        rows.append((1 - 2 * given["poisson"], -2 * given["poisson"], 0))
    if (young := given.get("young")) is not None:
        ((name, other),) = [item for item in given.items() if item[0] != "young"]
        if name == "shear":
            rows.append((young - 2 * other - other, 0, other * (2 * other - young)))
        elif name == "poisson":
            rows.append((0, 1, young / (2 + 2 * other)))
        elif name == "bulk":
            rows.append((0, 1, 3 * young / (9 - young / other)))
        elif name == "lame":
            # Here and below, the root of a quadratic is in the form that does not cancel as ν nears 1/2.
            rest = 3 * other - young
            total = jnp.hypot(young + other, 8**0.5 * other) + jnp.where(rest > 0, rest, -rest)
            rows.append((0, 1, jnp.where(rest > 0, 2 * young * (other / total), total / 4)))
        else:
            ratio = young / other
            rows.append((0, 1, 2 * young / (3 + ratio + jnp.sqrt((other - young) / other * (9 - ratio)))))
    (a, b, c), (d, e, f) = rows
    return (c * e - b * f) / (a * e - b * d), (a * f - c * d) / (a * e - b * d)


@jax.custom_jvp
def _rayleigh(q: Array) -> Array:
    """v_R / v_s for q = (v_s / v_p)² below 3/4: Newton's method on Rayleigh's cubic rises to the root."""
    x = 0.4 + 0 * q
    for _ in range(9):
        x -= (x**3 - 8 * x**2 + (24 - 16 * q) * x - 16 * (1 - q)) / (3 * x**2 - 16 * x + 24 - 16 * q)
    return jnp.sqrt(x)


_rayleigh.defjvps(lambda dq, v, q: dq * 8 * (v**2 - 1) / (v * (3 * v**4 - 16 * v**2 + 24 - 16 * q)))


@traceable
def normal_incidence(upper: ArrayLike, lower: ArrayLike) -> Interface:
    """The reflection and transmission of a wave that meets an interface head on.

    Args:
        upper: The impedance that the wave comes from.
        lower: The impedance that it meets.

    Returns:
        The reflection ``(lower - upper) / (lower + upper)``, the transmission, which is one minus it (for
        pressure, one plus it), and their shares of the energy.
    """
    upper, lower = _positive(upper=upper, lower=lower)
    reflection = (lower - upper) / (lower + upper)
    down, up = (
        2 * upper / (lower + upper),
        2 * lower / (lower + upper),
    )  # 1 ∓ reflection, without cancellation
    return Interface(reflection, down, reflection**2, down * up)


@traceable
def snell(angle: ArrayLike, incident: ArrayLike, outgoing: ArrayLike) -> Array:
    """The angle of a reflected, refracted or converted wave, by Snell's law.

    Args:
        angle: Of incidence, in degrees from the normal. NaN, as from an interface above, stays NaN.
        incident: The speed of the incident wave.
        outgoing: That of the outgoing wave.

    Returns:
        Degrees from the normal. Past the critical angle it is NaN, with a warning.
    """
    incident, outgoing = _positive(incident=incident, outgoing=outgoing)
    return _angle(jnp.sin(jnp.radians(jnp.asarray(angle))) * outgoing / incident, "past the critical angle")


@traceable
def critical_angle(incident: ArrayLike, outgoing: ArrayLike) -> Array:
    """The angle of incidence at which the outgoing wave grazes the interface.

    Args:
        incident: The speed of the incident wave.
        outgoing: That of the outgoing wave.

    Returns:
        Degrees from the normal. If the outgoing wave is slower it is NaN, with a warning.
    """
    incident, outgoing = _positive(incident=incident, outgoing=outgoing)
    return _angle(incident / outgoing, "where it is the slower wave")


def _angle(sine: Array, where: str) -> Array:
    exists = jnp.abs(sine) <= 1 + 4 * jnp.finfo(sine.dtype).eps
    if not traced(exists) and not exists.all():
        warn(f"The outgoing wave has no such angle {where}, so the result is NaN there.")
    return jnp.where(exists, jnp.degrees(jnp.arcsin(jnp.clip(jnp.where(exists, sine, 0), -1, 1))), jnp.nan)
