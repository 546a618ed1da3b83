"""The picture and the report of a result of `jaxinv.regularize`, drawn from its Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from jaxinv.core.errors import InputError
from jaxinv.core.results import details_of
from jaxinv.core.status import Status
from jaxinv.core.types import PathLike
from jaxinv.report.page import Page, figure

_LISTED = 20
_PIXELS = 1000


def plot(
    result: Dataset, data: Any = None, predicted: Any = None, kernel: Any = None, bounds: Any = None
) -> Figure:
    """One row of panels for the first set of data that was solved."""
    if predicted is not None and data is None:
        raise InputError("predicted is drawn against the data; pass data too.")
    batch = result.status.shape
    at = np.unravel_index(_shown(result), batch)
    band = result if bounds is None else bounds.to_xarray()
    member = at[len(at) - band.status.ndim :]
    limits = [band[name].values[member] for name in ("lower", "upper") if name in band]
    x = result.x.values[at] if "x" in result else limits[1] - limits[0]
    name = "Solution" if "x" in result else "Bounds" if x.ndim == 1 else "Width of the bounds"

    def one_set(values: Any) -> np.ndarray:
        shape = np.shape(values)
        own = x.shape if shape[-x.ndim :] == x.shape else shape[len(batch) :] or shape[-1:]
        return np.broadcast_to(values, batch + own)[at]

    panels = {"Data": one_set(data)} if data is not None and predicted is None else {}
    panels |= {name: x} if kernel is None else {name: x, "Kernel": np.asarray(kernel)}
    canvas, (axes,) = figure(1, len(panels) + 2 * (predicted is not None), height=3.4, squeeze=False)
    which = f"Number {_shown(result) + 1} of {result.status.size}. " * (result.status.size > 1)
    status = Status(int(result.status.values[at]))
    canvas.suptitle(which + f"{status.name}: {status.advice}." * (status != Status.OK))
    for axis, (title, values) in zip(axes, panels.items()):
        axis.set_title(title + ", middle slice" * (values.ndim > 2))
        if values.ndim > 1:
            plane = values[tuple(size // 2 for size in values.shape[:-2])]
            rows, columns = plane.shape
            thinned = plane[:: -(-rows // _PIXELS), :: -(-columns // _PIXELS)]
            image = axis.imshow(thinned, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), aspect="auto")
            canvas.colorbar(image, ax=axis)
            continue
        places = np.arange(values.size) - (title == "Kernel") * (values.size // 2)
        axis.set_xlabel("unknown" if title == name and kernel is None else "sample")
        if limits and title == name:
            axis.fill_between(places, *limits, alpha=0.25, label="guaranteed bounds")
            axis.legend()
        if title != "Bounds":
            axis.plot(places, values, marker="." if values.size < 60 else "")
    if predicted is not None:
        (fit, residuals), data, predicted = axes[-2:], one_set(data).ravel(), one_set(predicted).ravel()
        fit.plot(data, ".", color="0.5", label="data")
        fit.plot(predicted, label="predicted")
        fit.set(title="Fit", xlabel="datum")
        fit.legend()
        residuals.plot(data - predicted, ".")
        residuals.axhline(0, color="0.5", linewidth=0.8)
        residuals.set(title="Residuals", xlabel="datum")
    return canvas


def report(result: Dataset, path: PathLike, title: str, facts: Mapping[str, Any], **context: Any) -> None:
    """Write the facts, a row for each of the first sets of data, and the `plot`."""
    page, status = Page(title, details_of(result)["warnings"]), result.status.values.ravel()
    page.facts({key.replace("_", " ").capitalize(): fact for key, fact in facts.items() if fact is not None})
    names = [name for name in ("alpha", "radius", "error", "misfit", "norm") if name in result]
    columns = [(Status(code).name for code in status), *(result[name].values.flat for name in names)]
    header = ["Set of data", "Status", *("α" if name == "alpha" else name.capitalize() for name in names)]
    page.table(header, zip(range(1, _LISTED + 1), *columns))
    if status.size > _LISTED:
        page.text(f"These are the first {_LISTED} of {status.size:,} sets.")
    caption = f"Set {_shown(result) + 1}. " * (status.size > 1)
    if context.get("predicted") is not None:
        caption += "Residuals with a pattern mean that α is too large or that the model is wrong. "
    if context.get("kernel") is not None:
        caption += "Within the kernel's reach of an edge, the solution is less certain."
    page.figure(plot(result, **context), caption.strip() or title)
    page.write(path)


def _shown(result: Dataset) -> int:
    return int(np.argmax(result.status.values.ravel() == Status.OK))
