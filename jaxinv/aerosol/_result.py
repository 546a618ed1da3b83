"""What a retrieval returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from jaxinv.aerosol import _storage
from jaxinv.core.errors import InputError
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree
from jaxinv.core.results import InversionResult, details_of, plain, with_warnings
from jaxinv.core.types import Array, PathLike
from jaxinv.io.netcdf import open_result, save_result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "aerosol retrieval", 1


@pytree
class Properties:
    """Properties of the particles in a column of air. Each has the leading axes of the spectra.

    Attributes:
        dv_dlnr: The volume distribution in µm³/µm², with a last axis of radii.
        fine_volume, coarse_volume: Its integrals below and above the radius that splits the modes, in
            µm³/µm².
        fine_effective_radius, coarse_effective_radius, effective_radius: The third moment of the number
            distribution over its second, in µm, for each part and for the whole.
        fine_optical_depth: The optical depth of the fine part at 0.5 µm.
        modes: For the lognormal method, one row for the fine and one for the coarse mode: volume (µm³/µm²),
            volume median radius (µm) and standard deviation of ln r. None for the smooth method.
    """

    dv_dlnr: Array
    fine_volume: Array
    coarse_volume: Array
    fine_effective_radius: Array
    coarse_effective_radius: Array
    effective_radius: Array
    fine_optical_depth: Array
    modes: "Array | None"


@pytree
class Retrieval(InversionResult, Properties):
    """The `Properties` that were retrieved, and how far to trust them.

    Attributes:
        std: Their standard errors, from the noise, the prior and the uncertain refractive index.
        resolved: At each radius, the share of the prior variance that the data remove when no lognormal shape
            is assumed. Near 0 the answer is the prior.
        information: The number of independent quantities that the data fix (degrees of freedom for signal).
        predicted, predicted_fine: The optical depth in each channel, of the whole and of the fine part.
        misfit: The root mean square of the residuals over the noise.
        channels: The number of valid channels.
        status: A `jaxinv.Status` code. With TOO_FEW_DATA the values are NaN. With POOR_FIT (a misfit above 3)
            or NOT_CONVERGED they are the best that was found.
        radius: The radii in µm, common to all spectra.
        wavelength, optical_depth: The wavelengths in µm and the measured values, in the shape of `predicted`.
        lognormal: With the method "both", the lognormal retrieval; this one is then the smooth one.
    """

    std: Properties
    resolved: Array
    information: Array
    predicted: Array
    predicted_fine: Array
    misfit: Array
    channels: Array
    status: Array
    radius: Array
    wavelength: "Array | None" = None
    optical_depth: "Array | None" = None
    lognormal: "Retrieval | None" = None
    _origin: ClassVar[Mapping[str, Any]] = {}  # see `with_origin`
    _shown = ("dv_dlnr", "fine_volume", "coarse_volume", "misfit", "status", "lognormal")
    _gaps = ("optical_depth",)

    def to_xarray(self) -> "xr.Dataset":
        """Everything as a Dataset over the dimensions retrieval, spectrum, radius, wavelength and mode.

        Returns:
            What the command writes to aerosol.nc. Several axes of spectra are flattened into one.
        """
        return _storage.to_dataset(self)

    def tables(self) -> "dict[str, pd.DataFrame]":
        """The command's two tables.

        Returns:
            "aerosol", with a row of bulk properties for each spectrum, and "distributions", with a row of
            dV/dln r in µm³/µm² for each spectrum and retrieval.
        """
        return _storage.tables(self.to_xarray())

    def summary(self) -> dict[str, Any]:
        """The facts of the command's summary.json.

        Returns:
            The choices, and for each retrieval the counts by status and the medians over the good spectra.
        """
        return plain(_storage.summarize(self.to_xarray()))

    def plot(self) -> "Figure":
        """Draw the median size distribution with its standard error, and the radii that the data constrain."""
        from jaxinv.aerosol import _report

        return _report.distributions(self.to_xarray())

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the distributions, their time series and the fit to `path`."""
        from jaxinv.aerosol import _report

        _report.report(self.to_xarray()).write(path)

    def save(self, path: PathLike) -> None:
        """Store the retrieval in the netCDF file `path`, which `load` opens."""
        save_result(path, self.to_xarray(), _KIND, _VERSION)


def with_origin(result: Retrieval, origin: Mapping[str, Any]) -> Retrieval:
    """Attach the "choices" of the call and the file's "labels", nominal "channels" and other "details".

    Like the warnings they are not fields, so that all results have one pytree structure.
    """
    object.__setattr__(result, "_origin", origin)
    return result


@not_traceable
def load(path: PathLike) -> Retrieval:
    """Open a stored retrieval.

    Args:
        path: A file from `Retrieval.save`, or the command's aerosol.nc.

    Returns:
        The retrieval in NumPy arrays, with its warnings.
    """
    with open_result(path, _KIND, _VERSION, unmarked=True) as dataset:
        if "dv_dlnr" not in dataset:
            raise InputError(f"This is not a jaxinv {_KIND}.")
        result: Any = None
        for method in dataset["retrieval"].values[::-1]:
            fields, errors = _storage.from_dataset(dataset, method)
            result = Retrieval(**fields, std=Properties(**errors), lognormal=result)
            with_origin(result, _storage.origin_of(dataset))
        return with_warnings(result, details_of(dataset).get("warnings", ()))
