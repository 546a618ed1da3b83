"""A survey as it was read, and as its reductions leave it."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.results import short_repr
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.surveys.observations import Field

_ROLES = {"east": "easting", "north": "northing", "up": "height", "sigma": "standard error"}


@dataclasses.dataclass(frozen=True, repr=False)
class Survey:
    """The usable rows of a survey file, in metres and in mGal, nT or Eötvös.

    Attributes:
        coordinates: Easting, northing and upward, in metres.
        values: The measured field, in `unit`.
        sigma: Their standard errors in `unit`, all positive.
        lines: The line of each station: integers if every label is one, else strings.
        longitude, latitude: In degrees, if the file gives them or has a CRS.
        frame: The map of `coordinates` with its north and scale, and the units in which the file was written.
            Pass it as the `target` of `read_points` or `read_topography`.
        kind: "gravity", "magnetic", or None if nothing in the file tells.
        unit: "mGal", "nT", "Eötvös", or None with `kind`.
        component: "g_zz" and so on, if `values` are a gravity gradient.
        field: The inducing field, from a UBC header or, after `jaxinv.fields.reduce`, from the IGRF. Its
            declination is from the map's north.
        gradients: Further columns, "g_ee" to "g_zz" and "g_uv", in Eötvös with z down; NaN where missing.
        stations: Their names.
        rows: The line of the file for each station, from 1.
        dropped: The numbers of rows that were left out, by cause.
        columns: The file's name for each role.
        units: The unit in which each of those was taken.
        notes: Conversions and reductions, in sentences for a report.
        name: The file's name.
        use_lines: False if it was read with ``line="none"``, so that a fit seeks no lines in the geometry.
        ground: The height of the ground or the sea floor under each station, if the file tells; NaN where missing.
        times: When each reading was taken, as datetime64. Times of day without a date fall in the year 1677.
        stage: What has been done to the values, by their name or by `jaxinv.fields.reduce`: "meter", "observed",
            "free-air", "bouguer", "complete" or "anomaly". None if nothing tells.
        reduction: The method that `jaxinv.fields.reduce` applied; None before that.
        field_name: What `values` are after that, such as "Bouguer anomaly".
        warnings: What reading the file warned of.
    """

    coordinates: tuple[np.ndarray, np.ndarray, np.ndarray]
    values: np.ndarray
    sigma: np.ndarray | None
    lines: np.ndarray | None
    longitude: np.ndarray | None
    latitude: np.ndarray | None
    frame: Frame
    kind: str | None
    unit: str | None
    component: str | None
    field: Field | None
    gradients: dict[str, np.ndarray]
    stations: np.ndarray | None
    rows: np.ndarray
    dropped: dict[str, int]
    columns: dict[str, str]
    units: dict[str, str]
    notes: tuple[str, ...]
    name: str = "survey"
    use_lines: bool = True
    ground: np.ndarray | None = None
    times: np.ndarray | None = None
    stage: str | None = None
    reduction: str | None = None
    field_name: str = "field"
    warnings: tuple[str, ...] = ()
    _levelled: bool = False  # whether the diurnal variation is out of the values
    _time_fault: str = ""  # why a column that looked like times was not read
    _unplaced: Any = None  # the named readings that were dropped for want of a position, by role
    _base_column: str = ""  # a column of the file that holds a base station's record
    _axes: str = "ned"  # where x, y and z were taken to point in the names of gradients
    _terrain: Any = None  # what a fit removes from the values, and restores to its predictions

    _shown = ("name", "values", "kind", "unit", "reduction")
    __repr__ = short_repr

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The map projection of `coordinates`."""
        return self.frame.crs

    @property
    def convergence(self) -> float:
        """Degrees by which grid north lies east of true north. Subtract it from a declination."""
        return self.frame.convergence

    @property
    def read_as(self) -> str:
        """A sentence on which columns were taken, and in what units."""
        parts = [
            f"{_ROLES.get(role, role)} {name!r}" + (f" in {self.units[role]}" if role in self.units else "")
            for role, name in self.columns.items()
        ]
        return f"Read {', '.join(parts)}."

    @property
    def summary(self) -> dict[str, Any]:
        """How the file was read, for summary.json."""
        return {
            "columns": self.columns,
            "column_units": self.units,
            "dropped_rows": self.dropped,
            "crs": self.crs and self.frame.name,
            "frame": self.frame.summary,
            "notes": list(self.notes),
        }
