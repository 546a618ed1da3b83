"""What the log, the report and summary.json say of the magnetization behind a reduction to the pole."""

from collections.abc import Container
from typing import Any

from jaxinv.core.errors import argument, log
from jaxinv.fields.derived._quantities import REDUCED, Direction

NOTE = "magnetization_note"  # the key in summary.json
UNCERTAINTY = "magnetization_uncertainty"  # likewise, and among the stored facts of a model


def option() -> str:
    """How the caller gives a direction of magnetization."""
    return argument("magnetization=(inclination, declination)", flag="--magnetization INC DEC")


def induced(names: Container[Any], magnetization: Any) -> str | None:
    """The sentence for quantities that take the magnetization to be along the main field; None if none does."""
    if magnetization is not None or not (reduced := [name for name in REDUCED if name in names]):
        return None
    estimate = argument("estimate it with fields.magnetization", flag="--estimate-magnetization")
    return (
        f"For {' and '.join(reduced)}, the sources are assumed to be magnetized along the main field (induced, with "
        f"no remanence); otherwise pass {option()}, or {estimate}."
    )


def log_induced(names: Container[Any], magnetization: Any) -> None:
    if note := induced(names, magnetization):
        log.info("%s", note)


def estimated(inclination: float, declination: float, uncertainty: float) -> str:
    return (
        f"The magnetization, estimated from the data, has the inclination {inclination:.1f}° and the "
        f"declination {declination:.1f}°, with an uncertainty of {uncertainty:.1f}°."
    )


def facts(
    names: Container[Any], magnetization: Direction | None, uncertainty: float | None, convergence: float
) -> dict[str, Any]:
    """The entries of summary.json. `magnetization` is from the map's north, and has an `uncertainty` if estimated."""
    if magnetization is None:
        return {NOTE: note} if (note := induced(names, None)) else {}
    if uncertainty is None:
        return {"magnetization": magnetization}
    note = estimated(magnetization[0], (magnetization[1] + convergence + 180) % 360 - 180, uncertainty)
    north = " That declination is from true north." * bool(convergence)
    return {"magnetization": magnetization, UNCERTAINTY: uncertainty, NOTE: note + north}


def of_model(metadata: Any, names: Container[Any]) -> dict[str, Any]:
    """The `facts` for a model's `metadata`, and the `names` on its grid."""
    uncertainty = dict(metadata.facts).get(UNCERTAINTY)
    return facts(names, metadata.magnetization, uncertainty, metadata.frame.convergence)
