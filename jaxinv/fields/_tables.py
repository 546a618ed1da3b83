"""The tables and the summary of a fitted survey."""

from typing import Any

import numpy as np

from jaxinv.fields import Model
from jaxinv.fields._residuals import Residuals
from jaxinv.io.surveys.survey import Survey
from jaxinv.linalg.vectors import rms


def residual_columns(survey: Survey, residuals: Residuals) -> dict[str, Any]:
    """residuals.csv: a row for each reading."""
    by_station = {
        "row": survey.rows,
        "station": survey.stations,
        "line": survey.lines,
        "longitude": survey.longitude,
        "latitude": survey.latitude,
        **dict(zip(("easting", "northing", "upward"), survey.coordinates)),
    }
    columns = {name: values[residuals.station] for name, values in by_station.items() if values is not None}
    if residuals.line is not None and survey.lines is None:
        columns["line"] = residuals.line
    if (residuals.quantity != "field").any():
        columns["quantity"] = residuals.quantity
    names = [
        "observed",
        "predicted",
        *["level_error"] * bool(residuals.lines),
        "residual",
        "leave_one_out",
        "score",
    ]
    # Digits far below the misfit would only triple the size of the file and the time to write it.
    digits = int(np.clip(6 - np.log10(rms(residuals.residual) or 1e-300), 3, 300))
    numbers = {name: np.round(getattr(residuals, name), 3 if name == "score" else digits) for name in names}
    return columns | numbers | {"suspect": residuals.suspect}


def line_columns(residuals: Residuals) -> dict[str, Any]:
    """lines.csv: a row for each line."""
    import pandas as pd

    readings = pd.DataFrame(
        {"line": residuals.line, "square": residuals.residual**2, "suspect": residuals.suspect}
    )
    lines = readings[residuals.quantity == residuals.quantity[0]].groupby("line", sort=False)
    counts = lines.size()
    return {
        "line": counts.index,
        "readings": counts.to_numpy(),
        "level_error": [residuals.lines.get(line, 0.0) for line in counts.index],
        "rms_residual": np.sqrt(lines["square"].mean().to_numpy()),
        "suspects": lines["suspect"].sum().to_numpy(),
    }


def summary(model: Model, residuals: Residuals) -> dict[str, Any]:
    """The misfits of the first measured quantity, and the parameters."""
    first, chosen = residuals.quantity == residuals.quantity[0], model.parameters
    facts = {
        "stations": int(np.unique(residuals.station).size),
        "rms_misfit": rms(residuals.residual[first]),
        "rms_leave_one_out": rms(residuals.leave_one_out[first]),
        "suspect_stations": int(np.unique(residuals.station[residuals.suspect]).size),
        "depths": chosen.depths,
        "weights": chosen.weights,
        "noise": chosen.noise,
        "lowest_valid_height": float(model.lowest),
    }
    if residuals.lines:
        facts |= {"lines": len(residuals.lines), "level_error": chosen.level_error}
        facts["rms_withheld_lines"] = residuals.line_validation
    for name in set(residuals.quantity[~first]):
        facts[f"rms_misfit_{name}"] = rms(residuals.residual[residuals.quantity == name])
    return facts | model.summary
