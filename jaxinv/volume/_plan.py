"""All that an inversion can do before it sees the values: the mesh, the operator, the penalty and their spectra."""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.bodies.anomaly import (
    REGIONALS,
    Anomaly,
    Stations,
    convergence_of,
    prepare,
    regional_basis,
    with_errors,
)
from jaxinv.core.checks import coordinate_axes, finite, one_of, positive
from jaxinv.core.errors import InputError, argument, recording
from jaxinv.core.precision import convenient, instead
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.volume._files import model_from
from jaxinv.volume._mesh import Mesh, MeshLike, Topography, on_mesh
from jaxinv.volume._site import Site, depths, ground_of, sensitivity_weights, site_of
from jaxinv.volume.operators._build import build, terms_of
from jaxinv.volume.solvers._level import FEWEST
from jaxinv.volume.solvers._spectrum import Spectrum, spectrum
from jaxinv.volume.solvers._system import Problem, System, amplitude, penalty

_VECTOR_COMPACT = 3.0
# A vertical dipole puts twice the power of a level one into a map. Without this weight the vectors would steepen.
_COMPONENT_WEIGHTS = np.sqrt([1, 1, 2]).reshape(3, 1, 1, 1)


@pytree
class Plan:
    """The stations, the mesh and the regularization of any number of inversions, as `plan` returns them.

    It is a pytree. A jitted function may close over it, but compiles sooner if it takes a large one as an argument.

    Attributes:
        mesh: The mesh, given or designed.
        active: The mask of cells in the ground.
        method: The operator that is used.
        warnings: What `plan` warned of. The result of a solve with NumPy values repeats them.
    """

    mesh: Mesh = static()
    active: np.ndarray
    method: str = static()
    _data: Anomaly
    _problem: Problem
    _misfit: float
    _alpha: float | None
    _regional: tuple[str, ...] = static()  # the names of its terms
    _north: float = static()  # the convergence of the map, in degrees
    _spectra: tuple[Spectrum, ...] = ()  # none in the plan of a single inversion
    _layout: tuple[int, ...] = static(default=())  # the shape in which the stations were given
    warnings: tuple[str, ...] = static(default=())
    _shown = ("mesh", "active", "method")


@instead(
    "Call volume.plan once outside, then volume.solve, which takes traced values, α, reference and bounds."
)
@convenient
def plan(
    coordinates: Stations,
    *,
    sigma: ArrayLike | None = None,
    field: str | None = None,
    inducing: Sequence[float] | None = None,
    mesh: MeshLike | None = None,
    topography: Topography | PathLike | None = None,
    reference: ArrayLike | PathLike | None = 0.0,
    lower: ArrayLike | PathLike | None = None,
    upper: ArrayLike | PathLike | None = None,
    weighting: str = "depth",
    length: ArrayLike | None = None,
    compact: float | None = None,
    misfit: float = 1.0,
    alpha: float | None = None,
    method: str = "auto",
    max_steps: int = 2000,
    cell: float | None = None,
    depth: float | None = None,
    regional: str = "auto",
    clearance: float = 0.0,
    crs: str | None = None,
    vector: bool = False,
) -> Plan:
    """Prepare the inversions of any values at these stations, for `solve`.

    It builds the operator in float64 and diagonalizes the data-space matrix, which costs a few inversions. Past 5,000
    stations it finds only the 1,000 leading eigenvectors, and each solve iterates.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) in metres.
        sigma: The standard errors of the values, in mGal, Eötvös or nT: one number, or one for each station. Only a
            survey has a default.
        field, inducing: What is measured, and the main field, as in `invert`.
        mesh, topography, cell, depth: The cells and the ground, as in `invert`.
        reference, lower, upper: The model to stay close to and its bounds, in kg/m³ or SI, as in `invert`.
        weighting, length, compact: The penalty, as in `invert`.
        misfit, alpha: The χ² / N to reach, or a fixed α. `solve` can replace them.
        method, max_steps, regional, clearance, crs, vector: As in `invert`.

    Returns:
        The plan, with its `mesh` and the mask of `active` cells.

    Example:
        >>> from jaxinv import io, volume
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> plan = volume.plan(survey, topography=0, cell=200)
        >>> plan.active.shape == plan.mesh.shape
        True
    """
    penalized = reference, lower, upper, weighting, length, compact
    settings = Settings(*penalized, misfit, alpha, max_steps, method, regional, vector)
    with recording() as messages:
        layout = coordinate_axes(coordinates.coordinates if is_dataclass(coordinates) else coordinates)[
            0
        ].shape
        blank = None if hasattr(coordinates, "reduction") else np.zeros(layout)
        if blank is not None:
            if sigma is None:
                raise InputError("A plan needs sigma, the standard error of the values to come.")
            if np.shape(sigma) == (blank.size,):
                blank = blank.ravel()
        anomaly = with_errors(prepare(coordinates, blank, sigma, field, inducing, 0.0, clearance, crs))
        settings = settings.checked(bool(anomaly.inducing))
        site = site_of(coordinates, anomaly, mesh, topography, cell, depth, clearance, vector)
        bare = unfactored(anomaly, site, settings, np.float64, north=convergence_of(coordinates))
    warnings = (*getattr(coordinates, "warnings", ()), *messages)
    return jax.tree.map(np.asarray, replace(_factored(bare), _layout=layout, warnings=warnings))


def _factored(bare: Plan) -> Plan:
    """The plan with its spectra, in units in which their largest gain is 1, so that float32 has the range."""
    problem, system = bare._problem, bare._problem.system
    shifts = [0.0]
    if problem.constrains:  # ADMM's weight, at which it took the fewest steps in trials
        shifts.append(10 * float(np.sqrt(np.median(system.penalty.eigenvalues))))
    spectra = [spectrum(system, shift) for shift in shifts]
    if not (unit := float(spectra[0].gains.max())) > 0:
        raise InputError("No cell in the ground has a field at the stations.")
    system = replace(system, columns=system.columns / unit**0.5)
    problem = replace(problem, system=system, scale=problem.scale * unit**0.5, unit=np.float64(unit))
    return replace(
        bare, _problem=problem, _spectra=tuple(replace(one, gains=one.gains / unit) for one in spectra)
    )


class Settings(NamedTuple):
    """The arguments of `invert` that do not describe the data or the mesh."""

    reference: Any = 0.0
    lower: Any = None
    upper: Any = None
    weighting: str = "depth"
    length: Any = None
    compact: float | None = None
    misfit: float = 1.0
    alpha: float | None = None
    max_steps: int = 2000
    method: str = "auto"
    regional: str = "auto"
    vector: bool = False

    def checked(self, magnetic: bool) -> "Settings":
        one_of(self.weighting, ("depth", "sensitivity", "none"), "weighting")
        one_of(self.regional, ("auto", *REGIONALS), "regional")
        if self.vector and not magnetic:
            raise InputError(f"{argument('vector', True)} needs magnetic data.")
        given = {"reference": self.reference, "lower": self.lower, "upper": self.upper}
        for name, model in given.items() if self.vector else ():
            if model is not None and not (name == "reference" and np.ndim(model) == 0 and model == 0):
                raise InputError(f"A vector inversion takes no {argument(name)}.")
        compact = _VECTOR_COMPACT * self.vector if self.compact is None else self.compact
        return self._replace(
            compact=positive(compact, argument("compact"), zero=True),
            misfit=positive(self.misfit, argument("misfit")),
            max_steps=int(positive(self.max_steps, argument("max_steps"))),
            alpha=None if self.alpha is None else positive(self.alpha, argument("alpha")),
        )


def precision_for(anomaly: Anomaly, settings: Settings) -> Any:
    """That of a stored matrix. Rounding in float32 stays far below the noise unless the data are very precise."""
    trend = regional_basis(anomaly.coordinates, settings.regional.replace("auto", "constant")).T
    signal = (anomaly.values - trend @ np.linalg.lstsq(trend, anomaly.values)[0]) / anomaly.sigma
    return np.float64 if np.mean(signal**2) >= 500**2 * settings.misfit else np.float32


def unfactored(
    anomaly: Anomaly, site: Site, settings: Settings, dtype: Any, *, north: float, like: Plan | None = None
) -> Plan:
    """A plan with no spectra, which would not pay for one solve.

    The `settings` are checked. A stored matrix has the precision `dtype`. `north` is the convergence of the map.
    The plan shares the cells and their weights with one that it is `like`.
    """
    points, errors, magnetic = anomaly.coordinates, anomaly.sigma, anomaly.inducing is not None
    decay = len(terms_of(anomaly.field, anomaly.inducing)[0][0] or ()) + 1
    mesh, (ground, active) = site.mesh, ground_of(site, points, magnetic)
    active = active if like is None else like.active
    prior = settings.reference, settings.lower, settings.upper
    reference, lower, upper = checked_prior(mesh, active, magnetic, *prior)
    narrowest = np.sqrt(np.diff(mesh.easting).min() * np.diff(mesh.northing).min())
    lengths = _lengths(4 * narrowest if settings.length is None else settings.length)

    form = settings.method, dtype, settings.vector
    operator = build(mesh, points, anomaly.scale, anomaly.field, anomaly.inducing, active, *form)
    if settings.weighting == "sensitivity":
        sensitivity = amplitude(np.asarray(operator.sensitivity(jnp.asarray(1 / errors))))
        weights = sensitivity_weights(mesh, sensitivity, active)
    else:
        weights = depths(mesh, ground, points, narrowest) ** (-decay / 2 * (settings.weighting == "depth"))
    root_volume = np.sqrt(mesh.volumes / mesh.volumes.min())
    scale = root_volume * weights / weights[active].max()
    if like is not None:
        scale = like._problem.scale
    elif settings.vector:
        scale = scale * _COMPONENT_WEIGHTS
    system = System(operator, jnp.asarray(1 / errors), jnp.asarray(1 / scale), penalty(mesh, lengths))
    offset = np.asarray(system.forward(reference * scale)) if reference.any() else np.zeros(len(errors))
    removed = settings.regional.replace("auto", "none")
    trend = regional_basis(points, removed)
    problem = Problem(
        system=system,
        scale=scale,
        reference=reference,
        lower=lower,
        upper=upper,
        offset=offset,
        root_volume=root_volume * active,
        trend=trend,
        detrend=np.linalg.pinv(trend.T, len(errors) * np.finfo(float).eps),
        unit=np.float64(1),
        compact=settings.compact or 0.0,
        max_steps=settings.max_steps,
        bounded=bool(np.isfinite(lower).any() or np.isfinite(upper).any()),
        fits_level=settings.regional == "auto" and len(errors) >= FEWEST,
    )
    rule = settings.misfit, settings.alpha
    return Plan(mesh, active, operator.method, anomaly, problem, *rule, REGIONALS[removed], north)


def checked_prior(mesh: Mesh, active: np.ndarray, magnetic: bool, *given: Any) -> tuple[np.ndarray, ...]:
    """The reference and the bounds. Whatever they hold in the air is ignored."""
    quantity = "susceptibility" if magnetic else "density"
    reference, lower, upper = (
        np.where(active, on_mesh(model_from(source, name, mesh, quantity), mesh, name, default), default)
        for source, name, default in zip(given, ("reference", "lower", "upper"), (0, -np.inf, np.inf))
    )
    if (bad := np.argwhere(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))).size:
        cell = tuple(bad[0].tolist())
        raise InputError(f"No value lies between the bounds {lower[cell]:g} and {upper[cell]:g} at {cell}.")
    return finite(reference, "reference"), lower, upper


def _lengths(length: Any) -> np.ndarray:
    lengths = finite(length, "length")
    if lengths.shape not in ((), (1,), (3,)) or (lengths < 0).any():
        raise InputError("length must be one distance, or one along each axis; none negative.")
    return np.broadcast_to(lengths, 3)
