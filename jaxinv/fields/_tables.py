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
    every = model._given.stations
    rows = np.flatnonzero((every.kind == every.kind[0]) & (every.line >= 0))
    line, found = pd.factorize(every.line[rows] % len(labels := model._metadata.lines))
    names, fitted = [labels[at] for at in found], _fitted(model)[rows]
    square = np.nan if residuals.residual is None else np.where(fitted, residuals.residual[rows] ** 2, 0)
    counts = np.bincount(line, fitted)
    return pd.DataFrame(
        {
            "line": names,
            "readings": np.bincount(line),
            "level_error": [residuals.lines.get(name, 0.0) for name in names],
            "rms_residual": np.sqrt(np.bincount(line, square * fitted) / np.where(counts, counts, np.nan)),
            "suspects": np.bincount(line[residuals.suspect[rows]], minlength=found.size),
        }
    )


def statistics(model: Posterior, residuals: Residuals) -> dict[str, Any]:
    """The misfits of the first measured quantity, and the parameters."""
    fitted, chosen = _fitted(model), model.parameters
    kind, misfits = model._given.stations.kind, residuals.residual is not None
    first = (kind == kind[0]) & fitted
    facts: dict[str, Any] = {"stations": int(np.count_nonzero(np.bincount(residuals.station)))}
    if misfits:
        facts["rms_misfit"] = rms(residuals.residual[first])
        facts["rms_leave_one_out"] = rms(residuals.leave_one_out[first])
    facts |= {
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
    for name in set(residuals.quantity[fitted & ~first & misfits]):
        facts[f"rms_misfit_{name}"] = rms(residuals.residual[fitted & (residuals.quantity == name)])
    return facts
