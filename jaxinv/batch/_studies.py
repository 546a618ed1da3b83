"""Ready-made sweeps: a survey's depth and damping, a linear problem's α, and the aerosol's refractive index."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxinv
from jaxinv.batch._result import Sweep
from jaxinv.batch._sweep import sweep
from jaxinv.core.checks import all_positive, finite, on_ground
from jaxinv.core.errors import InputError, SolveError, argument, log, warn
from jaxinv.core.precision import convenient
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status, failure
from jaxinv.core.types import ArrayLike

if TYPE_CHECKING:
    from jaxinv.io.aeronet import Spectra
    from jaxinv.io.surveys.record import Survey

_MEDIAN = ("fine_volume", "coarse_volume", "fine_effective_radius", "fine_optical_depth", "misfit", "dv_dlnr")


@convenient
def sweep_survey(
    survey: "Survey", *, depth: ArrayLike | None = None, damping: ArrayLike | None = None, seed: int = 0
) -> Sweep:
    """Sweep the depth and damping of one equivalent layer, scored on a withheld fifth of the stations or lines.

    Args:
        survey: From `io.read_survey`. Absolute gravity is reduced as `fields.reduce` does by default.
        depth: Depths below the lowest station, in metres. By default 8, around the stations' spacing.
        damping: Ratios of the noise's variance to the signal's. By default 32, from 1e-6 to 1.
        seed: Chooses what is withheld.

    Returns:
        The errors "withheld_rms" and "fitted_rms" at each point, and the best point among the facts.

    Example:
        >>> from jaxinv import io
        >>> sweep_survey(io.read_survey("examples/data/survey.csv"), depth=[200, 1000, 5000])
        Sweep(3 depth by 32 damping)
    """
    from jaxinv.fields.validation import layer_scorer, withhold

    if survey.component:
        raise InputError(
            f"The survey holds the gradient {survey.component}. The sweep needs the field itself."
        )
    survey = jaxinv.fields.reduce(survey)
    count = survey.values.size
    held = withhold(count, survey.lines, seed)
    spacing = max(np.ptp(axis) for axis in survey.coordinates[:2]) / count**0.5
    if not spacing > 0:
        raise InputError("All the stations are in one place.")
    axes = _axes(
        depth=spacing * np.geomspace(0.1, 10, 8) if depth is None else depth,
        damping=np.geomspace(1e-6, 1, 32) if damping is None else damping,
    )
    log.info("Sweeping %d depths by %d dampings on %d stations", *map(len, axes.values()), count)
    values = survey.values - (survey._terrain[1] if survey._terrain else 0)
    score = layer_scorer(
        on_ground(survey.coordinates, survey.frame.scale), values, held, axes["damping"], survey.sigma
    )
    result = _checked(sweep(score, axes))
    result["depth"].attrs["units"] = "m"
    for name in ("withheld_rms", "fitted_rms") if survey.unit else ():
        result[name].attrs["units"] = survey.unit
    best = result.isel(result["withheld_rms"].argmin(...))
    for name, tried in axes.items():
        if tried.size > 1 and best[name] in (tried.min(), tried.max()):
            warn(f"The best {name} is at an end of its range. Widen {argument(name)}.")
    facts = {"field": survey.field_name, "stations": count, "withheld": int(held.sum())}
    optimum = {f"best_{name}": float(best[name]) for name in (*axes, "withheld_rms")}
    return with_warnings(Sweep(result, tuple(axes), facts | optimum), survey.warnings)


@convenient
def sweep_linear(
    A: ArrayLike,
    data: ArrayLike,
    *,
    alpha: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    order: int = 0,
    constraint: str | None = None,
) -> Sweep:
    """Sweep α, the noise level or both in a Tikhonov solution of ``A x = data``.

    Args:
        A: A matrix.
        data: One value for each of its rows.
        alpha: Values of the regularization parameter.
        noise: Values of the norm of the data's error. Alone, each chooses α by the discrepancy principle.
        order, constraint: As for `regularize.tikhonov`.

    Returns:
        The solution "x", its "misfit", its "norm" and its "status" at each point.
    """
    A, data, axes = finite(A, "A"), finite(data, "data"), _axes(alpha=alpha, noise=noise)
    if not axes:
        raise InputError(f"Pass {argument('alpha')}, {argument('noise')} or both, with the values to sweep.")
    if A.ndim != 2 or data.shape != A.shape[:1]:
        raise InputError(
            f"The sweep needs a matrix and one value for each of its rows, not the shapes {A.shape} and {data.shape}."
        )
    options: dict[str, Any] = {"order": order, "constraint": constraint}

    def solve(alpha: Any = None, noise: Any = None) -> dict[str, Any]:
        target = noise if alpha is None else None
        found = jaxinv.regularize.tikhonov(A, data, alpha=alpha, noise=target, **options)
        result = {"x": found.x, "misfit": found.misfit, "norm": found.norm, "status": found.status}
        if alpha is None:
            result["alpha"] = found.alpha
        elif noise is not None:
            result["misfit_over_noise"] = found.misfit / noise
        return result

    result = _checked(sweep(solve, axes, dims={"x": ["unknown"]}))
    return Sweep(result, tuple(axes), {"data": A.shape[0], "unknowns": A.shape[1], **options})


@convenient
def sweep_aerosol(
    spectra: "Spectra",
    *,
    real: ArrayLike,
    imag: ArrayLike,
    method: str = "lognormal",
    noise: float | None = None,
) -> Sweep:
    """Sweep the refractive index of an aerosol retrieval, and take medians over the spectra.

    Args:
        spectra: From `io.read_spectra` or `aerosol.prepare`.
        real, imag: Values of the two parts of the refractive index.
        method: As for `aerosol.retrieve`.
        noise: The standard error of an optical depth. By default the file's, or that of `aerosol.retrieve`.

    Returns:
        The median volumes, radius, misfit and distribution at each point, and the share of good retrievals.
    """
    spectra = jaxinv.aerosol.prepare(spectra)
    axes = {"real": finite(real, "real").ravel(), "imag": finite(imag, "imag").ravel()}
    if ((axes["real"] < 1.01) | (axes["real"] > 10)).any():
        raise InputError(f"{argument('real')} must lie between 1.01 and 10.")
    log.info("Sweeping %d indices on %d spectra", axes["real"].size * axes["imag"].size, len(spectra.rows))
    # One set of wavelengths for the whole archive: instruments differ by far less than the indices do.
    data = np.median(spectra.wavelength, axis=0), spectra.optical_depth
    errors = spectra.noise if noise is None else noise

    def medians(real: Array, imag: Array) -> dict[str, Any]:
        found = jaxinv.aerosol.retrieve(*data, method=method, noise=errors, index=real + 1j * imag)
        result = {name: jnp.nanmedian(getattr(found, name), axis=0) for name in _MEDIAN}
        share = (found.status == Status.OK).sum() / (found.status != Status.TOO_FEW_DATA).sum()
        return {**result, "share_ok": share, "radius": found.radius}

    result = sweep(medians, axes, dims={"dv_dlnr": ["bin"], "radius": ["bin"]})
    radius = ("radius", result["radius"].values[0, 0], {"units": "um"})
    result = result.drop_vars("radius").rename(bin="radius").assign_coords(radius=radius)
    return Sweep(result, tuple(axes), {"spectra": len(spectra.rows), "method": method})


def _axes(**given: ArrayLike | None) -> dict[str, np.ndarray]:
    return {name: all_positive(values, name).ravel() for name, values in given.items() if values is not None}


def _checked(result: Any) -> Any:
    """`result`, unless every point failed."""
    if result["status"].all():
        raise SolveError(failure(result["status"].values, "The sweep"))
    return result
