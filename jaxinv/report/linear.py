"""The reports of jaxinv solve and jaxinv deconvolve."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxinv.core.status import Status
from jaxinv.regularize import Bounds, Solution
from jaxinv.report.page import Page, figure

_LISTED = 20
_PIXELS = 1000


def solve_report(
    name: str,
    A: np.ndarray,
    data: np.ndarray,
    fit: Solution,
    band: Bounds | None,
    choices: Mapping[str, Any],
    warnings: Iterable[str],
) -> Page:
    page, at, which = _opening(f"Regularized solution of {name}", fit, choices, warnings)
    x, data = np.asarray(fit.x)[at], data[at]
    canvas, (left, middle, right) = figure(1, 3, height=3.4)
    if band is not None:
        left.fill_between(
            range(x.size), band.lower[at], band.upper[at], alpha=0.25, label="guaranteed bounds"
        )
        left.legend()
    left.plot(x, marker="." if x.size < 60 else "")
    left.set(title="Solution", xlabel="unknown")
    middle.plot(data, ".", color="0.5", label="data")
    middle.plot(A @ x, label="predicted")
    middle.set(title="Fit", xlabel="datum")
    middle.legend()
    right.plot(data - A @ x, ".")
    right.axhline(0, color="0.5", linewidth=0.8)
    right.set(title="Residuals", xlabel="datum")
    page.figure(
        canvas, f"{which}Residuals with a pattern mean that α is too large or that the model is wrong."
    )
    return page


def deconvolve_report(
    name: str,
    data: np.ndarray,
    kernel: np.ndarray,
    fit: Solution,
    choices: Mapping[str, Any],
    warnings: Iterable[str],
) -> Page:
    page, at, which = _opening(f"Deconvolution of {name}", fit, choices, warnings)
    panels = {"Data": data[at], "Solution": np.asarray(fit.x)[at], "Kernel": kernel}
    canvas, axes = figure(1, 3, height=3.4, width_ratios=[3, 3, 2])
    for axis, (title, values) in zip(axes, panels.items()):
        axis.set_title(title)
        if values.ndim == 1:
            axis.plot(np.arange(values.size) - (title == "Kernel") * (values.size // 2), values, linewidth=1)
            axis.set_xlabel("sample")
            continue
        plane = values[len(values) // 2] if values.ndim == 3 else values
        rows, columns = plane.shape
        shown = plane[:: -(-rows // _PIXELS), :: -(-columns // _PIXELS)]
        image = axis.imshow(shown, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), aspect="auto")
        canvas.colorbar(image, ax=axis)
    slices = "The middle slice of the first axis. " if kernel.ndim == 3 else ""
    page.figure(canvas, f"{which}{slices}Within the kernel's reach of an edge, the solution is less certain.")
    return page


def _opening(
    title: str, fit: Solution, choices: Mapping[str, Any], warnings: Iterable[str]
) -> tuple[Page, tuple[Any, ...], str]:
    """The page with its tables, the index of the set of data to draw, and a sentence that names that set."""
    page = Page(title, warnings)
    page.facts(
        {name.replace("_", " ").capitalize(): value for name, value in choices.items() if value is not None}
    )
    status, *fields = (np.ravel(field) for field in (fit.status, fit.alpha, fit.misfit, fit.norm))
    rows = zip(range(1, _LISTED + 1), (Status(code).name for code in status), *fields)
    page.table(["Set of data", "Status", "α", "Misfit", "Norm"], rows)
    if status.size > _LISTED:
        page.text(f"summary.json lists all {status.size:,} sets.")
    first = int(np.argmax(status == Status.OK))
    return page, np.unravel_index(first, np.shape(fit.status)), f"Set {first + 1}. " * (status.size > 1)
