"""What ``jaxinv bodies`` and ``jaxinv volume`` share: the options that describe an anomaly."""

from pathlib import Path
from typing import Annotated, Any

import typer


def metres(text: str) -> typer.models.OptionInfo:
    """The option for a length, with `text` as its help."""
    return typer.Option(metavar="METRES", help=text)


SurveyFile = Annotated[Path, typer.Argument(help="The anomaly: a table, or a UBC observation file.")]
Inducing = Annotated[
    tuple[float, float, float] | None,
    typer.Option(metavar="NT INC DEC", help="The main field, for magnetic data. A UBC file holds its own."),
]
Error = Annotated[
    float | None,
    typer.Option(help="Standard error of all values, in mGal, nT or Eötvös. Overrides the file's."),
]
Percent = Annotated[float, typer.Option(min=0, help="Add this percentage of each value to its error.")]
Clearance = Annotated[float, metres("Add this to the height of every station.")]


def reading_options(error: Any, inducing: Any, sigma: Any, kind: Any) -> dict[str, Any]:
    """The options of `read_survey` that follow from others: --error overrides the file's errors."""
    kind = str(kind) if kind else "magnetic" if inducing else None
    return {"sigma": "none" if error is not None and sigma is None else sigma, "kind": kind, "line": "none"}
