"""Euler solutions of a fitted survey: one for each source, with standard errors."""

from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.precision import convenient
from jaxinv.core.threads import serial_blas
from jaxinv.fields.sources._arguments import single_field
from jaxinv.fields.sources._inversion import Inversion, narrowed
from jaxinv.fields.sources._merge import Source, merge
from jaxinv.fields.sources._result import EulerSolutions
from jaxinv.fields.sources._scan import scan
from jaxinv.fields.sources._windows import Area

if TYPE_CHECKING:
    from jaxinv.fields._result import Model

_INDICES = {"gravity": (-1.0, 2.0), "magnetic": (0.0, 3.0), None: (-1.0, 3.0)}  # a contact's and a sphere's
_BEYOND = 0.3  # how far an estimated index may pass those
_CHECKED = 50  # the first so many sources are fitted again, to test a given index


@convenient
def euler(model: "Model", *, index: float | None = None) -> EulerSolutions:
    """Locate the sources of a fitted survey by Euler's homogeneity equation, with standard errors.

    Euler deconvolution (Reid et al., 1990) runs on the model's exact derivatives in moving windows of every size.
    Each cluster of its solutions is then fitted to the stations around it by Euler inversion (Uieda et al., 2025),
    which noise does not bias. A dyke or a contact gives one answer, with its strike. The direction of magnetization
    plays no part.

    Args:
        model: From `fit` or `load`, of a survey that covers an area.
        index: The structural index of all sources. For magnetic data it is 3 for a sphere, 2 for a pipe or a
            horizontal cylinder, 1 for a dyke or the edge of a sill, and 0 for a contact; for gravity, one less.
            By default each source's own is estimated. A warning says if the data contradict it.

    Returns:
        A row for each source whose depth the data determine to 40 %, with positions and depths in metres.

    Example:
        >>> from jaxinv import fields
        >>> east, north = np.random.default_rng(0).uniform(-3000, 3000, (2, 200))
        >>> gravity = 1e6 * 800 / (east**2 + north**2 + 800**2) ** 1.5
        >>> found = fields.euler(fields.fit((east, north, 0), gravity, kind="gravity"))
        >>> found.depth.round(-1), found.structural_index
        (array([800.]), array([2.]))
    """
    model = single_field(model, "Euler solutions")
    limits = _INDICES[model._metadata.kind]
    if index is not None:
        if not (isinstance(index, int | float | np.number) and limits[0] <= index <= limits[1]):
            raise InputError(
                f"{argument('index')} must be a number from {limits[0]:g} (a contact) to {limits[1]:g} (a sphere) "
                f"for these data, not {index!r}."
            )
        index = float(index)
    area, free = Area(model), (limits[0] - _BEYOND, limits[1] + _BEYOND)
    with serial_blas():
        candidates = scan(area, np.arange(limits[0], limits[1] + 1) if index is None else np.array([index]))
        log.info("Fitting %d clusters of Euler solutions", candidates.windows.size)
        estimates = list(map(Inversion(area, free if index is None else (index, index)), *candidates[:3]))
    windows = [int(count) for each, count in zip(estimates, candidates.windows) if each]
    sources = merge(area, [each for each in estimates if each], windows, limits)
    if not sources:
        remedy = "" if index is None else f" Leave out {argument('index')} to let the data choose it."
        warn(
            "No source was found: no anomaly stands out from the noise and its neighbours with the shape of one "
            f"source, and lies deep enough for the stations to resolve it.{remedy}"
        )
    elif index is None:
        _check_shapes(sources, limits)
    else:
        with serial_blas():
            _check_index(Inversion(area, free), sources[:_CHECKED], index)
    return EulerSolutions._of(model, sources, index)


def _check_shapes(sources: list[Source], limits: tuple[float, float]) -> None:
    """Warn of sources whose estimated index is held at its limit, beyond those of all ideal bodies."""
    rows = [
        row
        for row, each in enumerate(sources, 1)
        if abs(each.estimated_index - np.clip(each.estimated_index, *narrowed(limits, each.strike)))
        > 0.9 * _BEYOND
    ]
    if rows:
        warn(
            f"No ideal body has the estimated index of {_named(rows)}, so the depth can err by more than is stated. "
            "A broad or thick body lies shallower than its solution."
        )


def _check_index(free: Inversion, sources: list[Source], index: float) -> None:
    """Warn of sources that take a clearly different index once it is `free`. Their errors do not show that."""
    refitted = (free(each.position, index, each.strike) for each in sources)
    others = {
        row: each.mean[3]
        for row, each in enumerate(refitted, 1)
        if each and abs(each.mean[3] - index) > max(_BEYOND, 3 * each.covariance[3, 3] ** 0.5)
    }
    if others:
        row, other = next(iter(others.items()))
        warn(
            f"The data contradict {argument('index')} {index:g} for {_named(list(others))}. Source {row} fits an index "
            f"of {other:.1f}, so it comes out too {'shallow' if index < other else 'deep'}, beyond its stated error. "
            f"Leave out {argument('index')} to let the data choose it."
        )


def _named(rows: list[int]) -> str:
    listed = ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
    return f"source{'s' * (len(rows) > 1)} {listed} (counting the table's rows from 1)"
