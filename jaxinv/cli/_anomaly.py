"""What ``jaxinv bodies`` and ``jaxinv volume`` share: the options and the checks of an anomaly."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxinv.core.errors import InputError, warn

SurveyFile = Annotated[Path, typer.Argument(help="The anomaly: a table, or a UBC observation file.")]
Inducing = Annotated[
    tuple[float, float, float] | None,
    typer.Option(metavar="NT INC DEC", help="The main field, for magnetic data. A UBC file holds its own."),
]
Error = Annotated[
    float | None,
    typer.Option(
        "--error", help="Standard error of all values, in mGal, nT or Eötvös. Overrides the file's."
    ),
]
Percent = Annotated[float, typer.Option(min=0, help="Add this percentage of each value to its error.")]
Clearance = Annotated[float, typer.Option(metavar="METRES", help="Add this to the height of every station.")]


class Anomaly(NamedTuple):
    survey: Any  # as it was read
    coordinates: Any
    sigma: Any
    field: str
    inducing: tuple[float, float, float] | None  # its declination is from grid north

    def residuals(self, observed: Any, predicted: Any) -> dict[str, Any]:
        """The columns of residuals.csv."""
        columns = {"row": self.survey.rows, **dict(zip(("easting", "northing", "upward"), self.coordinates))}
        columns |= {"observed": observed, "predicted": predicted, "residual": observed - predicted}
        return columns if self.sigma is None else columns | {"sigma": self.sigma}

    def summary(self, residuals: Any) -> dict[str, Any]:
        facts = {"stations": len(residuals), "field": self.field, "inducing": self.inducing}
        return facts | {"rms_misfit": float((residuals**2).mean() ** 0.5), **self.survey.summary()}


def read_anomaly(
    path: Path,
    columns: dict[str, Any],
    inducing: tuple[float, float, float] | None,
    error: float | None,
    percent: float,
    clearance: float,
    *,
    need_errors: bool,
) -> Anomaly:
    """`columns` are the options of `read_survey`."""
    import numpy as np

    from jaxinv.io.surveys.survey import read_survey

    kind = columns.get("kind") or ("magnetic" if inducing else None)
    sigma = "none" if error is not None and columns.get("sigma") is None else columns.get("sigma")
    survey = read_survey(path, **columns | {"kind": kind and str(kind), "sigma": sigma, "line": "none"})
    values = survey.values
    if survey.kind is None:
        raise InputError(
            f"{path} does not tell what was measured. Pass --kind gravity, or --inducing NT INC DEC."
        )
    if survey.kind == "gravity" and inducing:
        raise InputError("--inducing goes with magnetic data, but --kind is gravity.")
    if survey.kind == "gravity" and np.median(values) > 9e5:
        raise InputError(
            f"{path} holds absolute gravity, not an anomaly. Reduce it first: see jaxinv fit --reduce."
        )
    if inducing:
        inducing = main_field(inducing, survey.convergence)
    elif survey.field:
        inducing = main_field(
            (survey.field.intensity, survey.field.inclination, survey.field.declination), 0.0
        )
    elif survey.kind == "magnetic":
        raise InputError(f"{path} holds magnetic data. Give the main field as --inducing NT INC DEC.")
    if inducing and np.median(values) > 0.7 * inducing[0]:
        raise InputError(f"{path} holds the total intensity, not an anomaly. Subtract the main field first.")

    if error is not None and not 0 < error < np.inf:
        raise InputError(f"--error must be a positive number, not {error}.")
    errors = survey.sigma if error is None else np.full(len(values), error)
    if errors is None and (need_errors or percent):
        if not values.std() > 0:
            raise InputError(f"All values in {path} are equal, so there is no anomaly.")
        errors = np.full(len(values), 0.03 * values.std())
        warn(
            f"No errors were given, so {errors[0]:.3g} {survey.unit} (3 % of the spread) is assumed. See --error."
        )
    if errors is not None:
        errors = errors + percent / 100 * np.abs(values)
    east, north, up = survey.coordinates
    field = "total" if inducing else survey.component or "g_z"
    return Anomaly(survey, (east, north, up + clearance), errors, field, inducing)


def main_field(given: tuple[float, float, float], convergence: float) -> tuple[float, float, float]:
    """Check --inducing, and turn its declination from true north to grid north."""
    intensity, inclination, declination = given
    if not (90 < intensity < 1e7 and abs(inclination) <= 90 and abs(declination) <= 360):
        raise InputError(
            "The main field (--inducing) is its intensity in nT, inclination and declination, as in 50000 60 -5; "
            f"not {intensity:g} {inclination:g} {declination:g}."
        )
    return intensity, inclination, declination - convergence
