"""Pictures of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxinv.core.errors import InputError
from jaxinv.report.page import figure, label

_CURVES = 10


def scalar_outputs(result: Any, parameters: Sequence[str]) -> list[str]:
    return [name for name, array in result.data_vars.items() if array.ndim == len(parameters)]


def picture(result: Any, parameters: Sequence[str]) -> Figure:
    """A panel for each output that is one number at each point, along the longest parameter.

    The next longest gives a family of curves, and any other is held at its middle value.
    """
    along, *others = sorted(parameters, key=lambda name: -result.sizes[name])
    held = {name: result.sizes[name] // 2 for name in others[1:]}
    names = [name for name in scalar_outputs(result, parameters) if name != "status"]
    if not names:
        raise InputError("To plot a sweep, the function must return at least one single number.")
    columns = min(len(names), 2 if len(names) in (2, 4) else 3)
    canvas, panels = figure(-(-len(names) // columns), columns, height=3.6, squeeze=False)
    part = result.isel(held).sortby(along)
    count = part.sizes[others[0]] if others else 1
    family = np.unique(np.linspace(0, count - 1, _CURVES).round().astype(int))
    x = part[along].values
    x = [_text(value) for value in x] if x.dtype.kind not in "iuf" else x
    for axes, name in zip(panels.flat, names):
        is_complex = part[name].dtype.kind == "c"
        values = abs(part[name]) if is_complex else part[name].astype(float)
        for at, colour in zip(family, colormaps["viridis"](np.linspace(0, 0.9, len(family)))):
            curve = values.isel({others[0]: at}) if others else values
            text = _text(curve[others[0]].item()) if others else None
            axes.plot(x, curve.values, ".-" if len(x) <= 50 else "-", color=colour, label=text)
        axes.set(
            xlabel=_title(part[along]), ylabel=("modulus of " if is_complex else "") + _title(part[name])
        )
        if _needs_log_scale(np.asarray(x), 20):
            axes.set_xscale("log")
        if _needs_log_scale(values.values, 10):
            axes.set_yscale("log")
    for axes in panels.flat[len(names) :]:
        axes.remove()
    if others:
        handles = panels[0, 0].get_legend_handles_labels()
        canvas.legend(*handles, title=_title(part[others[0]]), loc="outside right upper", frameon=False)
    if held:
        canvas.suptitle(", ".join(f"{label(name)} = {_text(part[name].item())}" for name in held))
    return canvas


def _needs_log_scale(values: np.ndarray, ratio: float) -> bool:
    finite = values[np.isfinite(values)] if values.dtype.kind in "iuf" else values[:0]
    return bool(finite.size and finite.min() > 0 and finite.max() > ratio * finite.min())


def _text(value: Any) -> str:
    return label(value) if isinstance(value, str) else f"{value:.4g}"


def _title(array: Any) -> str:
    unit = array.attrs.get("units")
    return label(f"{array.name} ({unit})" if unit else str(array.name))
