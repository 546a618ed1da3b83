"""Global gravity models from ICGEM files."""

from pathlib import Path

from jaxinv.core.precision import not_traceable
from jaxinv.io.gfc import read_coefficients
from jaxinv.potential._model import GravityModel


@not_traceable
def read_gfc(path: Path | str, *, degree: int | None = None, epoch: float | None = None) -> GravityModel:
    """Read a .gfc file, compressed or not.

    Args:
        degree: Leave out the coefficients above this degree.
        epoch: The decimal year at which to evaluate a time-variable model. Without it, trends and periodic
            terms are left out.
    """
    return GravityModel(*read_coefficients(path, degree, epoch))
