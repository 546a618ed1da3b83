"""What is learnt of a survey's sources: Euler solutions, and a regional and a residual field."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.precision import not_traceable
from jaxinv.core.results import InversionResult, labelled, self_checked
from jaxinv.core.types import Coordinates, PathLike
from jaxinv.fields.derived._quantities import COMBINED

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure
    from pyproj import CRS

    from jaxinv.fields._result import Model
    from jaxinv.fields.sources._merge import Source

_UNITS = {"strike": "degree"} | dict.fromkeys(
    ("easting", "northing", "upward", "depth", "easting_error", "northing_error", "depth_error", "length"),
    "m",
)


@dataclasses.dataclass(frozen=True, repr=False)
class EulerSolutions(InversionResult):
    """What `euler` found. Each array has an entry for each source, and those with the most `windows` come first.

    Attributes:
        easting, northing: On the model's map, in metres. Of a 2-D source, the middle of its `length`.
        upward: The height of a sphere's or a cylinder's centre, or of the top of a pipe, a dyke or a contact.
        depth: Of that point under the surface through the stations, in metres. For an airborne survey it includes the
            clearance.
        easting_error, northing_error, depth_error: Standard errors in metres, with any doubt about the index in them.
            The last is that of `upward` too. A 2-D source has a horizontal error only across its strike.
        structural_index: That for which the position holds: a whole number, unless the data rule those out.
        estimated_index, estimated_index_error: The index as a real number, and its standard error.
        strike: Of a 2-D source, from 0 to 180 degrees east of the map's north. NaN for a compact one.
        length: Over which a 2-D source was followed, in metres. NaN for a compact one.
        misfit: The RMS of what neither the source nor noise explains around it, over that of its own field.
        windows: How many moving windows point to it.
    """

    easting: np.ndarray
    northing: np.ndarray
    upward: np.ndarray
    depth: np.ndarray
    easting_error: np.ndarray
    northing_error: np.ndarray
    depth_error: np.ndarray
    structural_index: np.ndarray
    estimated_index: np.ndarray
    estimated_index_error: np.ndarray
    strike: np.ndarray
    length: np.ndarray
    misfit: np.ndarray
    windows: np.ndarray
    _model: "Model"
    _index: float | None

    _shown = ("depth", "depth_error", "structural_index")
    _gaps = ("strike", "length")

    @classmethod
    def _of(cls, model: "Model", sources: Sequence["Source"], index: float | None) -> "EulerSolutions":
        """From sources in metres on the ground, about the model's origin."""

        def column(name: str, *shape: int) -> np.ndarray:
            return np.array([getattr(each, name) for each in sources], float).reshape(-1, *shape)

        scale = np.array(model._metadata.frame.scale)
        error, along = column("error", 3) * [*scale, 1], column("strike", 2) * scale
        blank = np.where(along.any(axis=1), 0, np.nan)
        names = "structural_index", "estimated_index", "estimated_index_error"
        columns: list[Any] = [
            *model._mapped(column("position", 3).T),
            column("depth"),
            *error.T,
            *map(column, names),
        ]
        columns += [
            np.degrees(np.arctan2(*along.T)) % 180 + blank,
            column("length") + blank,
            column("misfit"),
        ]
        columns += [column("windows").astype(int), model, index]
        return cls(*columns)

    @property
    def summary(self) -> dict[str, Any]:
        """The number of sources and of 2-D ones, the index if it was given, and the median depth."""
        return {
            "sources": self.depth.size,
            "sources_2d": int(np.isfinite(self.strike).sum()),
            "index": self._index,
            "median_depth": float(np.median(self.depth)) if self.depth.size else None,
        }

    @not_traceable
    def table(self) -> "pd.DataFrame":
        """The attributes as columns, as in the euler.csv of `jaxinv sources`."""
        import pandas as pd

        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        return pd.DataFrame({name: getattr(self, name) for name in names})

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The attributes over the dimension "source", with the model's CRS as the coordinate "crs"."""
        columns = {
            str(name): ("source", each.values, _UNITS.get(str(name), ""))
            for name, each in self.table().items()
        }
        dataset, crs = labelled(columns, **self.summary), self._model.crs
        return dataset.assign_coords(crs=((), 0, {"crs_wkt": crs.to_wkt()})) if crs else dataset

    @not_traceable
    def plot(self) -> "Figure":
        """The sources on a map of the field, and their depths with two standard errors against their indices."""
        from jaxinv.fields.sources._report import solutions_picture

        return solutions_picture(self, self._model)

    @not_traceable
    def report(
        self, path: PathLike, *, separation: "Separation | None" = None, grid: "xr.Dataset | None" = None
    ) -> None:
        """Write the HTML page of `jaxinv sources`.

        Args:
            path: The file to write.
            separation: From `separate`, to show its layers and maps too.
            grid: From the `grid` of that separation, in place of its default one.
        """
        from jaxinv.fields.sources import _report

        if grid is not None and separation is None:
            raise InputError("grid is that of a separation. Pass separation too.")
        page = _report.page(self._model, self.warnings + (separation.warnings if separation else ()))
        _report.add_solutions(page, self, self._model)
        if separation:
            _report.add_separation(page, separation, separation._default if grid is None else grid)
        page.write(path)


@dataclasses.dataclass(frozen=True, repr=False)
class Separation(InversionResult):
    """The regional and the residual field from `separate`, which add up to the model's.

    Attributes:
        depth: At which the layers were split, in metres under the stations' mean height.
        layer_depths: The mean depth of each layer, counted likewise.
        layer_amplitudes: The standard deviation of each layer's field at the stations, in the data's unit.
    """

    depth: float
    layer_depths: np.ndarray
    layer_amplitudes: np.ndarray
    _model: "Model"
    _regional: "Model"

    @property
    def summary(self) -> dict[str, Any]:
        """The depth, and those of the layers on each side of it."""
        depths = np.sort(self.layer_depths)
        return {
            "depth": self.depth,
            "residual_layers": depths[depths < self.depth].tolist(),
            "regional_layers": depths[depths >= self.depth].tolist(),
        }

    @not_traceable
    @self_checked
    def predict(
        self, coordinates: Coordinates, quantity: str = "field", *, crs: "str | CRS | None" = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regional and the residual part at any points above the model's planes.

        Args:
            coordinates, quantity, crs: As for `Model.predict`. The quantity must be linear in the field.

        Returns:
            The two parts in the quantity's unit, each in the shape of the coordinates.
        """
        _check_linear(quantity)
        on_map = self._model._on_map(coordinates, crs)
        whole = self._model._expected(on_map, quantity)
        regional = np.where(np.isnan(whole), np.nan, self._regional._expected(on_map, quantity))
        return regional, whole - regional

    @not_traceable
    def grid(
        self,
        quantity: str = "field",
        *,
        spacing: float | None = None,
        height: float | None = None,
        max_distance: float | None = None,
        drape: "PathLike | xr.DataArray | None" = None,
        clearance: float | None = None,
    ) -> "xr.Dataset":
        """The two parts on the nodes of `Model.grid`.

        Args:
            quantity, spacing, height, max_distance, drape, clearance: As for `Model.grid`.

        Returns:
            The variables "regional" and "residual", in the quantity's unit.
        """
        _check_linear(quantity)
        layout: dict[str, Any] = {"max_distance": max_distance, "drape": drape, "clearance": clearance}
        grid = self._model.grid(quantity, spacing=spacing, height=height, errors=False, **layout)
        whole = grid[quantity]
        up = grid["upward"].values if "upward" in grid.coords else grid.attrs["height"]
        nodes, filled = (
            np.broadcast_arrays(*np.meshgrid(grid.easting, grid.northing), up),
            np.isfinite(whole.values),
        )
        regional = np.full(whole.shape, np.nan)
        regional[filled] = self._regional._expected([axis[filled] for axis in nodes], quantity)
        for name, values in (("regional", regional), ("residual", whole.values - regional)):
            grid[name] = whole.dims, values, whole.attrs | {"long_name": f"{name} {whole.attrs['long_name']}"}
        return grid.drop_vars(quantity).assign_attrs(split_depth=self.depth)

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The default `grid`."""
        return self._default.copy(deep=True)

    @not_traceable
    def plot(self) -> "Figure":
        """Maps of the regional and the residual field."""
        from jaxinv.fields.sources._report import separation_picture

        return separation_picture(self._default)

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write an HTML page with the layers and the two maps to `path`."""
        from jaxinv.fields.sources import _report

        page = _report.page(self._model, self.warnings)
        _report.add_separation(page, self, self._default)
        page.write(path)

    @functools.cached_property
    def _default(self) -> "xr.Dataset":
        return self.grid()


def _check_linear(quantity: str) -> None:
    if quantity in COMBINED:
        raise InputError(
            f"{quantity} is not linear in the field, so it has no parts that add up to it. "
            "Split d_east, d_north and d_up, and combine those."
        )
