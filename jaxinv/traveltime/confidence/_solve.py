"""From sorted picks to their confidence band."""

from typing import Any

import numpy as np

from jaxinv.core.checks import all_positive, finite, positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.minimize.simplex import Optima
from jaxinv.traveltime._band import GAP, Certificate, check_floor, reshaped
from jaxinv.traveltime._profile import unflatten
from jaxinv.traveltime._waveguides import Envelope
from jaxinv.traveltime.confidence._corridor import Corridor, corridor_for
from jaxinv.traveltime.confidence._programme import ORDINARY, Layers, Programme, programme, with_reflectors
from jaxinv.traveltime.confidence._reflectors import reflector
from jaxinv.traveltime.confidence._result import ConfidenceBand
from jaxinv.traveltime.confidence._terms import Terms, no_waveguides
from jaxinv.traveltime.picks._sorting import Sorted
from jaxinv.traveltime.picks._sources import true_depth
from jaxinv.traveltime.picks._stacks import layer_tau

_DEFAULT_LEVELS = 64
_MOST_LEVELS = 256  # of more, each takes the outer edges of its two solved neighbours


def _optima(
    picks: Sorted, corridor: Corridor, levels: np.ndarray, terms: Terms, radius: float | None
) -> tuple[Programme, Optima]:
    """Solve for both edges of the decreasing slownesses `levels`, or say which conditions contradict each other."""
    errors = picks.first and picks.first.errors
    reflectors = [
        reflector(picks.picks.take(group), errors, corridor.common, terms) for group in picks.reflections
    ]
    whole: Programme | None = programme(corridor, levels, terms, radius)
    if whole is not None and reflectors:
        whole = with_reflectors(whole, reflectors, corridor.slowness[-1])
    if whole is not None and (found := whole.solve(whole.objectives(levels))) is not None:
        return whole, found
    if given := terms.given():
        raise InputError(
            f"No profile fits these picks with this {' and '.join(given)}. Loosen it, or leave it out."
        )
    if reflectors or picks.later:
        raise InputError(
            "No profile fits both the first arrivals and the later ones. Check the names of the phases, or "
            f"allow a slower hidden waveguide with {argument('contrast')}."
        )
    raise InputError(
        f"No profile whose speed depends on depth alone fits these picks. Check their slownesses, or give a "
        f"greater {argument('sigma')}."
    )


def _check_terms(envelope: Envelope, terms: Terms) -> None:
    if envelope.guides and not terms.waveguides:
        depth = envelope.guides[0].top
        raise InputError(f"The picks show a waveguide near depth {depth:.4g}. Leave out {no_waveguides()}.")
    if terms.floor is not None:
        check_floor(terms.floor, envelope.u0)


def confidence_band(
    picks: Sorted, envelope: Envelope, levels: Any, terms: Terms, profiles: int, unit: str, /, **facts: Any
) -> ConfidenceBand:
    """`envelope` is that of the picks' Herglotz-Wiechert profile. `facts` about them go to the summary."""
    _check_terms(envelope, terms)
    profiles = int(positive(profiles, "profiles", zero=True))
    scale, radius, fastest = terms.scale, envelope.radius, 1 / envelope.slowness[-1]
    with serial_blas():
        last, corridor_at = corridor_for(picks, terms)
        if levels is None:
            slowest = 1 / envelope.slowness[0]
            end = scale / last if slowest < scale / last <= fastest else fastest
            levels = np.unique(np.linspace(slowest, end, _DEFAULT_LEVELS + 1)[:-1])
        speeds = all_positive(finite(levels, "levels"), "levels")
        p = scale / speeds.ravel()
        solved = np.unique(p)[::-1]
        solved = solved[np.unique(np.linspace(0, solved.size - 1, _MOST_LEVELS).round().astype(int))]
        corridor = corridor_at(solved)
        solved = np.r_[solved[solved > last], last]
        whole, found = _optima(picks, corridor, solved, terms, radius)

    # The rows of `found` that hold the deep and the shallow edge of each level.
    deep = np.minimum(np.searchsorted(-solved, -p), solved.size - 1)
    shallow = 2 * solved.size - 1 - np.maximum(np.searchsorted(-solved, -p, "right") - 1, 0)
    bounded, reached = p > last, (p > last) | (speeds.ravel() <= fastest * (1 + 1e-12))
    _warn_of_levels(bounded, reached, scale / last, fastest)
    gaps = np.abs(found.bound - found.value) / max(np.abs(found.value).max(), 1e-300)
    gap = np.maximum(gaps[deep], gaps[shallow])
    if (open_ := ~(gap <= GAP) & bounded).any():
        warn(
            f"The gap exceeds {GAP:g} at {open_.sum()} level(s), by up to {gap.max():.1e}. The band is that much wider."
        )
    edges = np.where(gaps <= GAP, found.value, found.bound)
    edges[np.abs(edges) < GAP * np.abs(edges).max()] = 0

    def depth(flat: np.ndarray) -> np.ndarray:
        return np.where(reached, unflatten(scale * true_depth(flat, picks.source), radius), np.nan)

    least = np.where(p < corridor.first, picks.source / 2, 0)  # the nearest ray has left its source downward
    rows = corridor.slowness.size
    b = np.where(bounded[:, None], found.multipliers[deep, :rows], 0)
    b0 = found.bound[deep] - np.where(b > 0, b * corridor.upper, b * corridor.lower).sum(1)
    masses, at = _packed(b != 0, (scale * b, 0), (scale / corridor.slowness, np.nan))
    hidden_delay, hidden_thickness = (np.where(bounded, v, np.inf) for v in _hidden(corridor, p, terms))
    thickness = np.where(reached[:, None, None], found.x[np.c_[deep, shallow]], 0)
    holes = _holes(picks, terms)
    result = ConfidenceBand(
        levels=speeds.ravel(),
        shallowest=depth(np.maximum(-edges[shallow], least)),
        deepest=depth(np.where(bounded, edges[deep], np.inf)),
        gap=np.where(reached, gap, np.nan),
        depth=np.where(reached, envelope.reached(np.maximum(p / scale, envelope.slowness[-1])), np.nan),
        atom_bound=np.full(p.size, -1, np.int32),
        **_slow_layers(whole.layers, thickness[:, 0] * bounded[:, None], corridor, scale),
        singular_speeds=_packed(b > 0, (scale / corridor.slowness, np.nan))[0],
        certificate=Certificate(
            depth(np.where(bounded, found.bound[deep], np.inf)), scale * (b0 * bounded)[:, None], masses, at
        ),
        status=np.select([~reached, open_], [Status.NO_ROOT, Status.NOT_CONVERGED], Status.OK).astype(
            np.int32
        ),
        note=_note(envelope, terms, holes, hidden_delay[bounded]),
        _envelope=envelope,
        floor=None if terms.floor is None else tuple(terms.floor.ravel().tolist()),
        radius=radius,
        unit=unit,
        _facts=tuple(facts.items()),
        _profile_count=profiles,
        hidden_delay=hidden_delay,
        hidden_thickness=scale * hidden_thickness,
        slowness=corridor.slowness,
        tau_lower=corridor.lower,
        tau_upper=corridor.upper,
        **_edge_layers(whole.layers, thickness, reached, last, picks.source, scale),
        confidence=terms.confidence,
        gradient=terms.gradient,
        contrast=terms.contrast,
        holes=tuple(hole[:2] for hole in holes),
    )
    return reshaped(result, speeds.shape)


def _warn_of_levels(bounded: np.ndarray, reached: np.ndarray, sure: float, fastest: float) -> None:
    if not reached.all():
        warn(
            f"{(~reached).sum()} level(s) exceed {max(fastest, sure):.6g}, the greatest speed that rays reach, and get NaN."
        )
    if count := (reached & ~bounded).sum():
        warn(
            f"The picks do not prove that the speed passes {sure:.6g}, so {count} level(s) have no deep edge."
        )


def _packed(mask: np.ndarray, *arrays: tuple[np.ndarray, float]) -> list[np.ndarray]:
    """Of each array, the entries in `mask`, moved to the start of the last axis and padded with a value."""
    order = np.argsort(~mask, axis=-1, kind="stable")[..., : mask.sum(-1).max(initial=0)]
    return [np.take_along_axis(np.where(mask, values, fill), order, -1) for values, fill in arrays]


def _slow_layers(layers: Layers, thickness: np.ndarray, corridor: Corridor, scale: float) -> dict[str, Any]:
    """The layers in the waveguides of the deepest profiles. Undetected waveguides come last, as one."""
    numbers = np.where(corridor.detected, np.cumsum(corridor.detected) - 1, corridor.detected.sum())
    number = np.r_[numbers, corridor.detected.sum(), -1][layers.waveguide]
    slow = (thickness > 0) & (layers.waveguide != ORDINARY)
    packed = _packed(slow, (scale * thickness, 0), (scale / layers.slowness, np.nan), (number, -1))
    return dict(zip(("layer_thickness", "layer_speed", "layer_waveguide"), packed), atoms=slow.sum(1))


def _edge_layers(
    layers: Layers, thickness: np.ndarray, reached: np.ndarray, last: float, source: float, scale: float
) -> dict[str, Any]:
    """The stacks of both edges from the top down, with a lid on each waveguide and a floor of the last speed."""
    order = np.lexsort((layers.slowness, -layers.lid))
    order = order[layers.lid[order] > last]
    lid, slowness, thickness = layers.lid[order], layers.slowness[order], thickness[..., order]
    flat = true_depth(np.cumsum(thickness, -1), source)
    both = np.stack([0 * flat, np.diff(flat, prepend=0)], -1).reshape(*flat.shape[:2], -1)
    used = np.stack([(thickness > 0) & (slowness > lid), thickness > 0], -1).reshape(both.shape)
    end = np.broadcast_to(reached[:, None, None], (*flat.shape[:2], 1))
    # A layer of a level's own speed lies above the level at the deep edge, and below it at the shallow one.
    speed = scale / np.r_[np.c_[lid, slowness].ravel(), last] * np.array([[1 - 1e-9], [1 + 1e-9]])
    both = np.concatenate([both, 0.05 * flat[..., -1:] + 1e-9], -1)
    packed = _packed(np.concatenate([used, end], -1), (scale * both, 0), (speed, 0))
    return dict(zip(("edge_thickness", "edge_speed"), packed))


def _hidden(corridor: Corridor, p: np.ndarray, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The greatest delay and thickness of an undetected waveguide under each of the slownesses p."""
    nodes = corridor.slowness
    node = np.clip(np.searchsorted(-nodes, -p, "right") - 1, 0, nodes.size - 1)
    delay = corridor.hidden_thickness * layer_tau(terms.hidden_slowness(nodes), nodes)
    thickness = np.where(delay > 0, corridor.hidden_thickness, 0)
    for least, most in corridor.lids[~corridor.detected]:
        inside = (nodes >= least) & (nodes <= most) & (nodes < terms.slowest)
        delay = np.where(inside, np.maximum(delay, corridor.upper - corridor.lower), delay)
        if terms.contrast:
            equal = delay / np.maximum(layer_tau(terms.hidden_slowness(nodes), nodes), 1e-300)
            thickness = np.where(inside, equal, thickness)
    return delay[node], thickness[node]


def _holes(picks: Sorted, terms: Terms) -> list[Any]:
    """The two distances of each undetected place of a waveguide, and whether it is a hole."""
    if picks.first is None or not terms.waveguides:
        return []
    branch = picks.first
    return [
        (*map(float, step), hole)
        for step, hole in zip(branch.steps[~branch.detected], branch.hole[~branch.detected])
    ]


def _note(envelope: Envelope, terms: Terms, holes: list[Any], hidden_delay: np.ndarray) -> str:
    flattened = "" if envelope.radius is None else "flattened "
    speeds = ", ".join(f"{u:.4g}" for u in envelope.u0)
    lines = [f"This is the {100 * terms.confidence:g} % confidence band of the picks"]
    if not terms.waveguides:
        return f"{lines[0]}, for profiles whose {flattened}speed never falls with depth."
    if envelope.guides:
        lines[0] += (
            f". They show {len(envelope.guides)} waveguide(s), under the {flattened}speed(s) {speeds}."
        )
    else:
        lines[0] += ", in which no waveguide was detected."
    for near, far, hole in holes:
        sign = "leave a hole, which may be the shadow of" if hole else "step up a little, which may be due to"
        lines.append(
            f"Between the distances {near:.4g} and {far:.4g} the picks {sign} a waveguide. The band allows for it."
        )
    if terms.contrast and hidden_delay.any():
        lines.append(
            f"It {'also ' * bool(holes)}allows for one hidden waveguide anywhere, up to {100 * terms.contrast:g} % slower than the rock "
            f"above it. At a typical depth it could delay rays by {np.median(hidden_delay):.3g} s and go undetected."
        )
    return " ".join(lines)
