"""Continue a waveguide of the user's own to a whole profile with a model's travel times.

This is the "filter" of Gerver and Kudryavtseva (1997), §4. The notation is that of `_measures`.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.checks import all_positive, finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import convenient, instead
from jaxinv.core.types import ArrayLike
from jaxinv.traveltime import _waveguides
from jaxinv.traveltime._profile import flatten, single_profile, unpack
from jaxinv.traveltime._waveguides import Envelope, Guide

if TYPE_CHECKING:
    from jaxinv.io.seismic.earth import SpeedModel

Pair = tuple[ArrayLike, ArrayLike]

_RTOL = 1e-6  # of the total mass, and of g <= M
_PER_CELL = 64  # the points at which g <= M is tested in each cell of the linear programme


@instead(
    "To test a measure, call traveltime.admissible. For the depths that it gives, call traveltime.cauchy_h."
)
@convenient
def equivalent(
    depth: "ArrayLike | SpeedModel",
    velocity: ArrayLike | None = None,
    *,
    measure: Pair | Sequence[Pair | None] | None = None,
    layers: Pair | Sequence[Pair | None] | None = None,
    radius: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The profile that has other waveguides than a model, and the same travel times from a surface source.

    Give `measure` or `layers`. For several waveguides give a list from the top down, in which None keeps one as it
    is. If no such profile exists, the error says at which speeds the condition g <= M fails.

    Args:
        depth, velocity, radius: One model, as for `rays`: its nodes, or a `SpeedModel` alone.
        measure: The pair (a, s) of masses, which add up to 1, and their positions s = (u0/u)² - 1. Each atom becomes
            a layer, in this order.
        layers: The pair (thickness, speed), from the top down; flattened on a sphere. The thicknesses are scaled by
            one factor, to give the model's jump in τ.

    Returns:
        The nodes of true depth and speed. Above the first waveguide they are the model's.

    Example:
        >>> from jaxinv import traveltime
        >>> model = [0, 10, 14, 22, 422], [5, 6, 5, 6, 26]
        >>> depth, velocity = traveltime.equivalent(*model, layers=([1], [4]))
        >>> depth[:5].round(2).tolist(), velocity[:5].round(2).tolist()
        ([0.0, 10.0, 10.0, 14.48, 14.48], [5.0, 6.0, 4.0, 4.0, 6.0])
    """
    model = unpack("read_speed_model", depth=depth, velocity=velocity, radius=radius)
    envelope = _waveguides.envelope_of_model(*single_profile(*model))
    if (measure is None) == (layers is None):
        raise InputError("Pass either measure=(a, s) or layers=(thickness, speed).")
    if not envelope.guides:
        raise InputError(
            "The model has no waveguide from under which rays return, so there is none to replace."
        )
    name, given, make = (
        ("layers", layers, _of_layers) if measure is None else ("measure", measure, _of_measure)
    )
    pairs = _pairs(name, given, len(envelope.guides))
    guides = [
        old if pair is None else make(old, *pair, f"waveguide {number}")
        for number, (old, pair) in enumerate(zip(envelope.guides, pairs), 1)
    ]
    _require_admissible(envelope, guides)
    return _with_base(envelope, *_waveguides.rebuild(envelope, guides))


def _pairs(name: str, given: Any, count: int) -> list[tuple[np.ndarray, np.ndarray] | None]:
    """For each waveguide None, or its weights and their values. Zero weights are padding, and are dropped."""
    form = "(a, s)" if name == "measure" else "(thickness, speed)"
    wanted = (
        f"a pair {form}"
        if count == 1
        else f"a list with a pair {form} or None for each of the {count} waveguides"
    )
    fault = f"{name} must be {wanted}. The two parts of a pair are lists of one length."
    try:
        entries = [given] if count == 1 and len(given) == 2 else list(given)
        arrays = [None if entry is None else np.array(entry, float) for entry in entries]
    except (TypeError, ValueError):
        raise InputError(fault) from None
    if len(arrays) != count or any(x is not None and (x.ndim != 2 or len(x) != 2) for x in arrays):
        raise InputError(fault)
    pairs: list[tuple[np.ndarray, np.ndarray] | None] = []
    for pair in arrays:
        if pair is None:
            pairs.append(None)
            continue
        used = all_positive(pair[0], "a" if name == "measure" else "thickness", zero=True) > 0
        if not used.any():
            raise InputError(f"{name} leaves a waveguide empty, but the jump in τ needs a slow layer there.")
        pairs.append((pair[0, used], finite(pair[1, used], "s" if name == "measure" else "speed")))
    return pairs


def _of_measure(old: Guide, a: np.ndarray, s: np.ndarray, where: str) -> Guide:
    if abs(a.sum() - 1) > _RTOL:
        raise InputError(f"The masses of {where} add up to {a.sum():.7g}. Divide them by that, to make it 1.")
    if (s <= 0).any():
        raise InputError(
            f"Every s of {where} must be positive, as its layers are slower than the speed above."
        )
    return dataclasses.replace(old, s=s, thickness=old.length * a / a.sum() / np.sqrt(s), nodes=None)


def _of_layers(old: Guide, thickness: np.ndarray, speed: np.ndarray, where: str) -> Guide:
    ratio = speed * old.slowness
    if (wrong := (ratio <= 0) | (ratio >= 1)).any():
        raise InputError(
            f"The layers of {where} need speeds above 0 and below {1 / old.slowness:.6g}, that on top of it, "
            f"but one has {speed[wrong][0]:.6g}."
        )
    s = (1 - ratio) * (1 + ratio) / ratio**2
    mass = thickness * np.sqrt(s)
    return _of_measure(old, mass / mass.sum(), s, where)


def _require_admissible(envelope: Envelope, guides: list[Guide]) -> None:
    """Test the joint condition g <= M, which says that depth does not fall as the speed rises."""
    problem, slowness = _waveguides.problem(envelope, None)
    load = sum(weight * guide.g(x) for guide, x, weight in zip(guides, problem.x, problem.weight))
    # Within a cell all these are smooth, so their polynomials show a failure between its nodes too.
    position = (np.arange(slowness.shape[1])[:, None] + np.linspace(0, 1 - 1e-12, _PER_CELL)).ravel()
    excess = _waveguides.on_cells(np.asarray(load / problem.bound - 1), position)
    if not (fails := ~(excess <= _RTOL)).any():
        return
    first = int(fails.argmax())
    last = first + int(np.argmin(np.r_[fails[first:], False])) - 1
    p = _waveguides.on_cells(slowness, position[[first, last]])
    number = max(1, int(np.searchsorted(envelope.u0, (1 + 1e-12) / p[0])))
    above = "that waveguide" if number == 1 else "that waveguide, or of one above it,"
    speeds = "speeds" if envelope.radius is None else "flattened speeds"
    raise InputError(
        f"No profile with these travel times has such a waveguide. Under waveguide {number}, at {speeds} from "
        f"{1 / p[0]:.6g} to {1 / p[1]:.6g}, g exceeds M by up to {100 * excess[first : last + 1].max():.3g} %, so "
        f"the depth would fall as the speed rises. Make the fastest layers of {above} slower or thinner."
    )


def _with_base(envelope: Envelope, depth: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Append the part of the model that no ray returns from, such as a fluid core. It moves with what is above."""
    (z, v), radius = envelope.model, envelope.radius
    end = np.flatnonzero((z == envelope.depth[-1]) & (v == envelope.velocity[-1]))[-1]
    if end == z.size - 1:
        return depth, velocity
    shift = flatten(depth[-1], radius) - flatten(z[end], radius)
    z, v = _waveguides.moved(z[end + 1 :], v[end + 1 :], shift, radius)
    return np.maximum.accumulate(np.r_[depth, z]), np.r_[velocity, v]
