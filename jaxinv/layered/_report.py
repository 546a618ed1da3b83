"""Pictures and reports of layered media. Each takes a result's fields as a mapping of arrays."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxinv.core.types import PathLike
from jaxinv.report.page import Page, figure

Arrays = Mapping[str, np.ndarray]
_FACTS = {"dt": "Step", "reach": "Depth that the records reach", "misfit": "RMS residual over noise"}


def report(path: PathLike, result: Arrays, warnings: Sequence[str]) -> None:
    def cells(name: str) -> list[str]:
        errors = [f" ± {std:.2g}" for std in np.ravel(result.get(name + "_std", []))] or itertools.repeat("")
        return [f"{value:.5g}{error}" for value, error in zip(np.ravel(result[name]), errors)]

    title = "Layered medium from waveforms" if "status" in result else "Records of a layered medium"
    page = Page(title + (": the fit failed" if result.get("status") else ""), warnings)
    facts = {name: float(result[key]) for key, name in _FACTS.items() if key in result}
    page.facts({"Layers": result["velocity"].size, "Source depth": cells("source_depth")[0], **facts})
    tops = np.cumsum([0, *result["thickness"]])
    rows = zip(itertools.count(1), tops, cells("velocity"), [*cells("thickness"), ""], ["", *cells("ratio")])
    page.table(["Layer", "Top", "Speed", "Thickness", "a over a above"], rows)
    shading = " Shading spans two standard errors." if "velocity_std" in result else ""
    page.figure(medium_figure(result), "The medium and the source." + shading)
    if "records" in result:
        fit = "The records, the fit and, below each, the residual. A good fit leaves steady noise."
        caption = fit if "predicted" in result else "The surface records, with all multiples."
        page.figure(records_figure(result), caption)
    page.write(path)


def medium_figure(result: Arrays) -> Figure:
    tops, source = np.cumsum([0, *result["thickness"]]), float(result["source_depth"])
    depth = np.repeat([*tops, 1.25 * max(tops[-1], source) or 1], 2)[1:-1]
    widths = [1, 1, 1.5] if "wavelet" in result else [1, 1]
    canvas, axes = figure(1, len(widths), width_ratios=widths)
    speed, a = np.repeat(result["velocity"], 2), np.repeat(np.cumprod([1, *result["ratio"]]), 2)
    for axis, values, name in zip(axes, (speed, a), ("Speed", "a / a₁")):
        axis.plot(values, depth)
        axis.axhline(source, color="C3", linestyle=":", label="source")
        axis.set(xlabel=name, ylabel="Depth", ylim=(depth[-1], 0))
    axes[0].legend()
    if "wavelet" in result:
        time, wavelet = result["time"], result["wavelet"]
        last = np.flatnonzero(np.abs(wavelet) >= 1e-3 * np.abs(wavelet).max())[-1]
        axes[2].plot(time, wavelet)
        axes[2].set(xlabel="Time", ylabel="Wavelet f(t)", xlim=time[: int(1.2 * last) + 2][[0, -1]])
    if "velocity_std" in result:
        spread, scatter = 2 * np.repeat(result["velocity_std"], 2), 2 * result["wavelet_std"]
        axes[0].fill_betweenx(depth, speed - spread, speed + spread, alpha=0.25)
        axes[2].fill_between(time, wavelet - scatter, wavelet + scatter, alpha=0.25)
    return canvas


def records_figure(result: Arrays) -> Figure:
    time, records, predicted = result["time"], result["records"][:8], result.get("predicted")
    heights, height = ([1.0], 2.0) if predicted is None else ([2.2, 1], 1.4)
    heights *= len(records)
    canvas, axes = figure(len(heights), height=height, sharex=True, squeeze=False, height_ratios=heights)
    for index, rows in enumerate(axes.reshape(len(records), -1)):
        rows[0].plot(time, records[index], color="0.15", linewidth=1, label="record")
        rows[0].set(ylabel=f"λ = {result['wavenumbers'][index]:.4g}", xlim=time[[0, -1]])
        if predicted is not None:
            rows[0].plot(time, predicted[index], color="C1", linewidth=1, linestyle="--", label="fit")
            rows[1].plot(time, records[index] - predicted[index], color="C3", linewidth=0.6)
            rows[1].set(ylabel="residual")
    axes[0, 0].legend(loc="upper right")
    axes[-1, 0].set(xlabel="Time")
    return canvas
