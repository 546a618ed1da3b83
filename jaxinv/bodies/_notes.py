"""What the log, the report and summary.json say where bodies are magnetized by induction alone."""

from collections.abc import Iterable, Mapping

from jaxinv.bodies._shapes import VECTOR
from jaxinv.bodies.components import MAGNETIC
from jaxinv.core.errors import argument

NOTE = "magnetization_note"  # the key in summary.json
_INDUCED = "assumed to be magnetized along the main field (induced, with no remanence)"


def of_fit(properties: Iterable[str]) -> str | None:
    """The sentence for a fit of these `properties`; None unless one is a susceptibility."""
    if "susceptibility" not in properties:
        return None
    return f"The bodies are {_INDUCED}; to fit their direction too, pass {argument('remanent', True)}."


def of_table(rows: Iterable[Mapping[str, float]], fields: Iterable[str]) -> str | None:
    """The sentence for the `fields` of a table's `rows`; None unless a magnetic one comes from susceptibility alone."""
    induced = any(row.get("susceptibility") and not row.keys() & {"remanence", *VECTOR} for row in rows)
    if not (induced and set(fields) & set(MAGNETIC)):
        return None
    return (
        f"Bodies with a susceptibility alone are {_INDUCED}; otherwise add the columns remanence, "
        "remanence_inclination and remanence_declination."
    )
