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
from jaxinv.traveltime.confidence._layers import edge_layers, hidden_sizes, packed, slow_layers
from jaxinv.traveltime.confidence._notes import note, open_places, warn_of_levels
from jaxinv.traveltime.confidence._programme import Programme, programme, with_reflectors
from jaxinv.traveltime.confidence._reflectors import reflector
from jaxinv.traveltime.confidence._result import ConfidenceBand
from jaxinv.traveltime.confidence._terms import Terms, no_waveguides
from jaxinv.traveltime.picks._branch import FEWEST
from jaxinv.traveltime.picks._sorting import Sorted
from jaxinv.traveltime.picks._sources import true_depth
from jaxinv.traveltime.picks._stacks import SLOWEST

_DEFAULT_LEVELS = 64
_MOST_LEVELS = 256  # of more, each takes the outer edges of its two solved neighbours


def _optima(
    picks: Sorted, corridor: Corridor, levels: np.ndarray, terms: Terms, radius: float | None
) -> tuple[Programme, Optima]:
    """Solve for both edges of the decreasing slownesses `levels`, or say which conditions contradict each other."""
    errors = None if picks.first is None else picks.first.errors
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
    if terms.floor is None:
        return
    check_floor(terms.floor if envelope.guides else terms.floor.ravel()[:1], envelope.u0)
    if terms.floor.min() >= envelope.speeds.max():
        warn(f"{argument('floor')} exceeds every speed that the rays reach, so it rules out all waveguides.")


def confidence_band(
    picks: Sorted, envelope: Envelope, levels: Any, terms: Terms, profiles: int, unit: str, /, **facts: Any
) -> ConfidenceBand:
    """`envelope` is that of the picks' Herglotz-Wiechert profile. `facts` about them go to the summary."""
    _check_terms(envelope, terms)
    if picks.first is not None and not picks.picks.stated and picks.first.knots.size < FEWEST:
        warn(
            f"So few picks cannot show their errors, and the band may be too narrow. Give {argument('sigma')}."
        )
    profiles = int(positive(profiles, "profiles", zero=True))
    scale, radius, fastest = terms.scale, envelope.radius, 1 / envelope.slowness[-1]
    with serial_blas():
        top, last, corridor_at = corridor_for(picks, terms)
        if levels is None:
            slowest = min(max(1 / envelope.slowness[0], 0.9 * scale / top), fastest)
            end = scale / last if slowest < scale / last <= fastest else fastest
            levels = np.unique(np.geomspace(slowest, end, _DEFAULT_LEVELS + 1)[:-1])
        speeds = all_positive(finite(levels, "levels"), "levels")
        if not speeds.size:
            raise InputError("levels is empty.")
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
    warn_of_levels(bounded, reached, scale / last, fastest)
    size = np.abs(found.value)
    typical = max(size[solved.size], size[0], 1e-300)  # a deep edge near the last speed may be vast
    gaps = np.abs(found.bound - found.value) / np.maximum(size, typical)
    gap = np.maximum(gaps[deep], gaps[shallow])
    if (open_ := ~(gap <= GAP) & bounded).any():
        warn(
            f"The gap exceeds {GAP:g} at {open_.sum()} level(s), by up to {gap.max():.1e}. The band is that much wider."
        )
    edges = np.where(gaps <= GAP, found.value, found.bound)
    edges[(edges < 0) & (size < typical / SLOWEST)] = 0  # all there is to a pure delay

    def depth(flat: np.ndarray) -> np.ndarray:
        return np.where(reached, unflatten(scale * true_depth(flat, picks.source), radius), np.nan)

    least = np.where(p < corridor.first, picks.source / 2, 0)  # the nearest ray has left its source downward
    b = (found.multipliers[deep] * bounded[:, None]) @ (
        whole.node[:, None] == np.arange(corridor.slowness.size)
    )
    b0 = found.bound[deep] - np.where(b > 0, b * corridor.upper, b * corridor.lower).sum(1)
    masses, at = packed(b != 0, (scale * b, 0), (scale / corridor.slowness, np.nan))
    hidden_delay, hidden_thickness = (np.where(bounded, v, np.inf) for v in hidden_sizes(corridor, p, terms))
    thickness = np.where(reached[:, None, None], found.x[np.c_[deep, shallow]], 0)
    holes = open_places(picks, terms)
    result = ConfidenceBand(
        levels=speeds.ravel(),
        shallowest=depth(np.maximum(-edges[shallow], least)),
        deepest=depth(np.where(bounded, edges[deep], np.inf)),
        gap=np.where(reached, gap, np.nan),
        depth=np.where(reached, envelope.reached(np.maximum(p / scale, envelope.slowness[-1])), np.nan),
        atom_bound=np.full(p.size, -1, np.int32),
        **slow_layers(whole.layers, thickness[:, 0] * bounded[:, None], corridor, scale),
        singular_speeds=packed(b > 0, (scale / corridor.slowness, np.nan))[0],
        certificate=Certificate(
            depth(np.where(bounded, found.bound[deep], np.inf)), scale * (b0 * bounded)[:, None], masses, at
        ),
        status=np.select([~reached, open_], [Status.NO_ROOT, Status.NOT_CONVERGED], Status.OK).astype(
            np.int32
        ),
        note=note(envelope, terms, holes, hidden_delay[bounded]),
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
        **edge_layers(whole.layers, thickness, reached, last, picks.source, scale),
        confidence=terms.confidence,
        gradient=terms.gradient,
        contrast=terms.contrast,
        holes=tuple(hole[:2] for hole in holes),
    )
    return reshaped(result, speeds.shape)
