"""What a confidence band says in words."""

import numpy as np

from jaxinv.core.errors import warn
from jaxinv.traveltime._waveguides import Envelope
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks._sorting import Sorted


def warn_of_levels(bounded: np.ndarray, reached: np.ndarray, sure: float, fastest: float) -> None:
    if count := (~reached).sum():
        warn(
            f"{count} level(s) exceed {max(fastest, sure):.6g}, the greatest speed that rays reach, and get NaN."
        )
    if count := (reached & ~bounded).sum():
        warn(
            f"The picks do not prove that the speed passes {sure:.6g}, so {count} level(s) have no deep edge."
        )


def open_places(picks: Sorted, terms: Terms) -> list[tuple[float, float, bool]]:
    """The two distances of each place that may hide a waveguide, and whether it is a hole or a small step."""
    if (branch := picks.first) is None or not terms.waveguides:
        return []
    places = zip(branch.steps.tolist(), branch.hole.tolist(), branch.detected)
    return [(near, far, hole) for (near, far), hole, detected in places if not detected]


def note(
    envelope: Envelope, terms: Terms, places: list[tuple[float, float, bool]], hidden_delay: np.ndarray
) -> str:
    flattened = "" if envelope.radius is None else "flattened "
    start = f"This is the {100 * terms.confidence:g} % confidence band of the picks"
    if not terms.waveguides:
        return f"{start}, for profiles whose {flattened}speed never falls with depth."
    speeds = ", ".join(f"{u:.4g}" for u in envelope.u0)
    found = f". They show {len(envelope.guides)} waveguide(s), under the {flattened}speed(s) {speeds}."
    lines = [start + (found if envelope.guides else ", in which no waveguide was detected.")]
    for near, far, hole in places:
        sign = "leave a hole, which may be the shadow of" if hole else "step up a little, which may be due to"
        lines.append(
            f"Between the distances {near:.4g} and {far:.4g} the picks {sign} a waveguide of any speed."
        )
    if terms.contrast and hidden_delay.any():
        lines.append(
            f"The band allows for {'that, and for ' * bool(places)}one hidden waveguide anywhere, up to "
            f"{100 * terms.contrast:g} % slower than the rock above it. At a typical depth one could delay rays by "
            f"{np.median(hidden_delay):.3g} s and go undetected."
        )
    return " ".join(lines)
