"""Density and susceptibility from several surveys at once."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxinv.bodies.anomaly import Located
from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, SolveError, argument, log
from jaxinv.core.precision import convenient
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.volume._fitted import Fitted, warn_if_too_large
from jaxinv.volume._mesh import MeshLike, Topography
from jaxinv.volume._outcome import finished, with_posterior
from jaxinv.volume._plan import Plan, Settings, precision_for, unfactored
from jaxinv.volume.coupled._result import JointInversion
from jaxinv.volume.coupled._solve import solve_together
from jaxinv.volume.coupled._surveys import gathered
from jaxinv.volume.solvers._host import DataSet

Bounds = tuple[ArrayLike | PathLike | None, ArrayLike | PathLike | None]


@convenient
def joint(
    surveys: Sequence[Located | Fitted | Mapping[str, object]],
    *,
    inducing: Sequence[float] | None = None,
    mesh: MeshLike | None = None,
    topography: Topography | PathLike | None = None,
    cell: float | None = None,
    depth: float | None = None,
    density: Bounds | None = None,
    susceptibility: Bounds | None = None,
    compact: float = 15.0,
    coupling: float = 1.0,
    misfit: float = 1.0,
    vector: bool = False,
    errors: bool = False,
    method: str = "auto",
    max_steps: int = 2000,
) -> JointInversion:
    """Compact models of density and susceptibility with a common structure, from gravity, gradients and magnetics.

    Each data set is fitted to its own errors, so there is no weight between them. The two properties are coupled by
    cross-gradients (Gallardo and Meju, 2003), which let a body differ from its host in only one of them.

    Args:
        surveys: Two or more data sets. Each is a survey from `jaxinv.io.read_survey`, a model from
            `jaxinv.fields.fit`, or a dict of these arguments of `invert`: coordinates, values, sigma, field, inducing,
            percent, clearance, crs and regional. Further columns of gradients in a survey count as data sets.
        inducing: The main field of the magnetic data sets that give none, as in `invert`.
        mesh, cell, depth: The cells, as in `invert`. A designed mesh lies under all the surveys.
        topography: The ground, as in `invert`. By default it passes through the stations of the lowest survey.
        density, susceptibility: Bounds (lower, upper) in kg/m³ and SI, each as in `invert` or None.
        compact: The strength of the L1 norm, as in `invert`.
        coupling: That of the cross-gradients. 0 inverts the properties apart, which shows what the coupling adds.
        misfit: The χ² / N that each data set is to reach.
        vector, errors, method, max_steps: As in `invert`.

    Returns:
        The models, and the fit to each data set.

    Raises:
        SolveError: No model within the bounds fits all the data sets.

    Example:
        >>> from jaxinv import io, volume
        >>> files = "examples/data/block-gravity.csv", "examples/data/block-magnetic.mag"
        >>> result = volume.joint([io.read_survey(file) for file in files], cell=200)
        >>> [round(fit.misfit, 1) for fit in result.fits]
        [1.0, 1.0]
    """
    coupling = positive(coupling, argument("coupling"), zero=True)
    given, site = gathered(surveys, inducing, mesh, topography, cell, depth)
    kinds = [bool(one.anomaly.inducing) for one in given]
    for name, option, magnetic in ("density", density, False), ("susceptibility", susceptibility, True):
        if option is not None and (not isinstance(option, tuple | list) or len(option) != 2):
            raise InputError(f"{name} takes two bounds, (lower, upper). Either may be None.")
        if option is not None and magnetic not in kinds:
            raise InputError(f"{argument(name)} was given, but no data set depends on it.")
        if option is not None and magnetic and vector:
            raise InputError(f"A vector inversion takes no bounds, so {argument(name)} does not apply.")
        numbers: list[Any] = [bound for bound in option or () if isinstance(bound, int | float)]
        if len(numbers) == 2 and not numbers[0] <= numbers[1]:
            raise InputError(f"{argument(name)} takes the lower bound first, but {numbers} was given.")
    Settings(vector=vector).checked(any(kinds))
    if len({one.anomaly.inducing[0] for one in given if one.anomaly.inducing}) > 1 and vector:
        raise InputError(f"With {argument('vector', True)}, the magnetic data sets need one main field.")

    # The data set that sees deepest sets the weights of its property.
    order = sorted(
        range(len(given)), key=lambda index: given[index].anomaly.field not in ("g_z", "g_e", "g_n")
    )
    plans: dict[int, Plan] = {}
    for index in order:
        (anomaly, regional, north, _), magnetic = given[index], kinds[index]
        lower, upper = (susceptibility if magnetic else density) or (None, None)
        settings = Settings(lower=lower, upper=upper, compact=compact, misfit=misfit, max_steps=max_steps)
        settings = settings._replace(method=method, regional=regional, vector=vector and magnetic).checked(
            magnetic
        )
        like = next((plan for other, plan in plans.items() if kinds[other] == magnetic), None)
        warn_if_too_large(site.mesh, anomaly.coordinates, method)
        plans[index] = unfactored(
            anomaly, site, settings, precision_for(anomaly, settings), north=north, like=like
        )
    counts = " + ".join(f"{one.anomaly.values.size:,}" for one in given)
    log.info(f"Inverting {counts} data for {site.mesh.size:,} cells")

    sets = {
        index: DataSet(plan._problem, plan._data.coordinates, plan._data.values, misfit, None, joint=True)
        for index, plan in plans.items()
    }
    groups = [[sets[index] for index in order if kinds[index] == magnetic] for magnetic in (False, True)]
    solve_together([group for group in groups if group], coupling)
    fits = {}
    for index in sorted(
        order, key=lambda index: sets[index].status == Status.OK
    ):  # a failed one raises first
        plan, data = plans[index], sets[index]
        try:
            fit = finished(plan, plan._data.values, data.fit(), misfit, alone=False)
        except SolveError as error:
            others = " It may contradict the other data of that property." * (kinds.count(kinds[index]) > 1)
            raise SolveError(f"{plan._data.name}: {error}{others}") from None
        fits[index] = with_warnings(with_posterior(fit, data) if errors else fit, given[index].warnings)
    result = JointInversion(tuple(fits[index] for index in range(len(given))))
    for note in result.notes:
        log.info("%s", note)
    return with_warnings(result, [message for one in given for message in one.warnings])
