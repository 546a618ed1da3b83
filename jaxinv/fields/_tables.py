"""The tables and the statistics of a fitted survey. `survey` is the file's record, or None for arrays."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinv.fields._posterior import Posterior
from jaxinv.fields._residuals import Residuals
from jaxinv.linalg.vectors import rms


def readings(model: Posterior, residuals: Residuals, survey: Any) -> pd.DataFrame:
    """residuals.csv: a row for each reading."""
    if survey is None:
        columns = dict(zip(("station", "easting", "northing", "upward"), (residuals.station, *model._places)))
    else:
        names = ("row", "station", "line", "longitude", "latitude", "easting", "northing", "upward")
        given = (survey.rows, survey.stations, survey.lines, survey.longitude, survey.latitude)
        pairs = zip(names, (*given, *survey.coordinates))
        columns = {name: values[residuals.station] for name, values in pairs if values is not None}
        if "east" not in survey.columns:  # projected from degrees: digits below 0.1 mm are slow to write
            columns |= {name: np.round(columns[name], 4) for name in ("easting", "northing")}
    if residuals.line is not None:
        columns.setdefault("line", residuals.line)
    if (residuals.quantity != "field").any():
        columns["quantity"] = residuals.quantity
    # Digits far below the misfit would only triple the size of the file and the time to write it.
    digits = int(np.clip(6 - np.log10(rms(residuals.residual[_fitted(model)]) or 1e-300), 3, 300))
    for name in ("observed", "predicted", "level_error", "residual", "leave_one_out", "score"):
        if name != "level_error" or residuals.lines:
            columns[name] = np.round(getattr(residuals, name), 3 if name == "score" else digits)
    columns |= {"suspect": residuals.suspect, "cause": residuals.cause}
    # The caller may change the table, so what belongs to the model is copied, and only that.
    shared = {"suspect", "cause", "quantity", "line"} if survey is not None else set(columns)
    return pd.DataFrame(
        {name: each.copy() if name in shared else each for name, each in columns.items()}, copy=False
    )


def _fitted(model: Posterior) -> Any:
    """Which readings were not set aside. Misfits are theirs."""
    return np.full(len(model._data.values), True) if model._readings is None else model._readings.row >= 0


def lines(model: Posterior, residuals: Residuals) -> pd.DataFrame:
    """lines.csv: a row for each line."""
    square = np.where(_fitted(model), residuals.residual**2, np.nan)
    every = pd.DataFrame({"square": square, "suspect": residuals.suspect}, residuals.line)
    groups = every[residuals.quantity == residuals.quantity[0]].groupby(level=0, sort=False)
    table = groups.size().to_frame("readings")
    table["level_error"] = [residuals.lines.get(line, 0.0) for line in table.index]
    table["rms_residual"], table["suspects"] = np.sqrt(groups["square"].mean()), groups["suspect"].sum()
    return table.reset_index(names="line")


def statistics(model: Posterior, residuals: Residuals) -> dict[str, Any]:
    """The misfits of the first measured quantity, and the parameters."""
    fitted, chosen = _fitted(model), model.parameters
    first = (residuals.quantity == residuals.quantity[0]) & fitted
    facts: dict[str, Any] = {
        "stations": int(np.count_nonzero(np.bincount(residuals.station))),
        "rms_misfit": rms(residuals.residual[first]),
        "rms_leave_one_out": rms(residuals.leave_one_out[first]),
        "suspect_stations": int(np.unique(residuals.station[residuals.suspect]).size),
        "suspects_set_aside": not fitted.all(),
        "depths": chosen.depths,
        "weights": chosen.weights,
        "draped": [step > 0 for step in chosen.drape or (0,) * len(chosen.depths)],
        "noise": chosen.noise,
        "lowest_valid_height": float(model.lowest),
    }
    if residuals.lines:
        facts |= {"lines": len(residuals.lines), "level_error": chosen.level_error}
        facts["rms_withheld_lines"] = residuals.line_validation
    if chosen.drift is not None:
        facts |= {"drift": chosen.drift, "drift_length": chosen.drift_length}
    for name in set(residuals.quantity[fitted & ~first]):
        facts[f"rms_misfit_{name}"] = rms(residuals.residual[fitted & (residuals.quantity == name)])
    return facts
