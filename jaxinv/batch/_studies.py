"""The sweeps that the command offers: a survey's depth and damping, a linear problem, the aerosol index."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.batch._sweep import sweep
from jaxinv.core.precision import convenient
from jaxinv.core.status import Status
from jaxinv.fields.validation import layer_scorer
from jaxinv.regularize import tikhonov


@convenient
def survey(
    coordinates: Any, values: Any, held: np.ndarray, depths: Any, dampings: Any, sigma: Any = None
) -> Any:
    score = layer_scorer(coordinates, values, held, dampings, sigma)
    return sweep(score, {"depth": np.asarray(depths, float), "damping": np.asarray(dampings, float)})


def linear(matrix: np.ndarray, data: np.ndarray, axes: dict[str, Any], **options: Any) -> Any:
    """Tikhonov solutions over "alpha", or over "noise" with α by the discrepancy principle, or over both."""

    def solve(alpha: Any = None, noise: Any = None) -> dict[str, Any]:
        found = tikhonov(matrix, data, alpha=alpha, noise=noise if alpha is None else None, **options)
        result = {"x": found.x, "misfit": found.misfit, "norm": found.norm, "status": found.status}
        if alpha is None:
            result["alpha"] = found.alpha
        elif noise is not None:
            result["misfit_over_noise"] = found.misfit / noise
        return result

    return sweep(solve, axes, dims={"x": ["unknown"]})


def aerosol(wavelength: np.ndarray, depth: np.ndarray, noise: Any, axes: dict[str, Any], method: str) -> Any:
    """Medians of the retrievals over the spectra with enough channels, by "real" and "imag"."""
    from jaxinv.aerosol import retrieve

    names = (
        "fine_volume",
        "coarse_volume",
        "fine_effective_radius",
        "fine_optical_depth",
        "misfit",
        "dv_dlnr",
    )

    def medians(real: Array, imag: Array) -> dict[str, Any]:
        found = retrieve(wavelength, depth, method=method, noise=noise, index=real + 1j * imag)
        result = {name: jnp.nanmedian(getattr(found, name), axis=0) for name in names}
        share = (found.status == Status.OK).sum() / (found.status != Status.TOO_FEW_DATA).sum()
        return {**result, "share_ok": share, "radius": found.radius}

    result = sweep(medians, axes, dims={"dv_dlnr": ["bin"], "radius": ["bin"]})
    radius = ("radius", result["radius"].values[0, 0], {"units": "um"})
    return result.drop_vars("radius").rename(bin="radius").assign_coords(radius=radius)
