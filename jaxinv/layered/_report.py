"""Reports of the layered forward model and inversion."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.layered import Inversion
from jaxinv.report.page import Page, figure


def forward_report(
    path: Path,
    medium: Sequence[np.ndarray],
    time: np.ndarray,
    wavelet: np.ndarray,
    records: np.ndarray,
    summary: Mapping[str, Any],
    warnings: Sequence[str],
) -> None:
    page = Page("Records of a layered medium", warnings)
    page.facts({"Layers": summary["layers"], "Source depth": summary["source_depth"], "Step": summary["dt"]})
    page.figure(_medium(medium, summary["source_depth"], time, wavelet)[0], "The medium and the source.")
    page.figure(_records(time, records, summary["wavenumbers"]), "The surface records, with all multiples.")
    page.write(path)


def inversion_report(
    path: Path,
    found: Inversion,
    table: Mapping[str, Any],
    time: np.ndarray,
    records: np.ndarray,
    wavenumbers: np.ndarray,
    warnings: Sequence[str],
) -> None:
    page = Page("Layered medium from waveforms" + (": the fit failed" if found.status else ""), warnings)
    page.facts(
        {
            "Layers": found.velocity.size,
            "Source depth": f"{found.source_depth:.5g} ± {found.source_depth_std:.2g}",
            "Depth that the records reach": found.reach,
            "RMS residual over noise": f"{found.misfit:.2f}",
        }
    )
    pairs = [zip(table[name], table[name + "_std"]) for name in ("velocity", "thickness", "ratio")]
    cells = [["" if np.isnan(value) else f"{value:.5g} ± {std:.2g}" for value, std in pair] for pair in pairs]
    page.table(
        ["Layer", "Top", "Speed", "Thickness", "a over a above"], zip(table["layer"], table["top"], *cells)
    )
    page.figure(medium_figure(found, time), "The medium and the source. Shading spans two standard errors.")
    page.figure(
        _records(time, records, wavenumbers, found.predicted),
        "The records, the fit and, below each, the residual. A good fit leaves steady noise.",
    )
    page.write(path)


def medium_figure(found: Inversion, time: np.ndarray) -> Figure:
    medium = found.velocity, found.thickness, found.ratio
    canvas, axes, depth = _medium(medium, found.source_depth, time, found.wavelet)
    speed, spread = np.repeat(found.velocity, 2), 2 * np.repeat(found.velocity_std, 2)
    axes[0].fill_betweenx(depth, speed - spread, speed + spread, alpha=0.25)
    axes[2].fill_between(
        time, found.wavelet - 2 * found.wavelet_std, found.wavelet + 2 * found.wavelet_std, alpha=0.25
    )
    return canvas


def _medium(
    medium: Sequence[np.ndarray], source_depth: float, time: np.ndarray, wavelet: np.ndarray
) -> tuple[Figure, Any, np.ndarray]:
    velocity, thickness, ratio = medium
    tops = np.cumsum([0, *thickness])
    depth = np.repeat([*tops, 1.25 * max(tops[-1], source_depth) or 1], 2)[1:-1]
    canvas, axes = figure(1, 3, width_ratios=[1, 1, 1.5])
    for axis, values, name in zip(axes, (velocity, np.cumprod([1, *ratio])), ("Speed", "a / a₁")):
        axis.plot(np.repeat(values, 2), depth)
        axis.axhline(source_depth, color="C3", linestyle=":", label="source")
        axis.set(xlabel=name, ylabel="Depth", ylim=(depth[-1], 0))
    axes[0].legend()
    live = np.flatnonzero(np.abs(wavelet) >= 1e-3 * np.abs(wavelet).max())
    axes[2].plot(time, wavelet)
    axes[2].set(
        xlabel="Time",
        ylabel="Wavelet f(t)",
        xlim=(time[0], time[min(int(1.2 * live[-1]) + 1, time.size - 1)]),
    )
    return canvas, axes, depth


def _records(
    time: np.ndarray, records: np.ndarray, wavenumbers: Any, predicted: np.ndarray | None = None
) -> Figure:
    shown = min(len(records), 8)
    if predicted is None:
        canvas, axes = figure(shown, height=2.0, sharex=True, squeeze=False)
    else:
        canvas, axes = figure(
            2 * shown, height=1.4, sharex=True, squeeze=False, height_ratios=[2.2, 1] * shown
        )
    for index, rows in enumerate(axes.reshape(shown, -1)):
        rows[0].plot(time, records[index], color="0.15", linewidth=1, label="record")
        rows[0].set(ylabel=f"λ = {wavenumbers[index]:.4g}", xlim=time[[0, -1]])
        if predicted is not None:
            rows[0].plot(time, predicted[index], color="C1", linewidth=1, linestyle="--", label="fit")
            rows[1].plot(time, records[index] - predicted[index], color="C3", linewidth=0.6)
            rows[1].set(ylabel="residual")
    axes[0, 0].legend(loc="upper right")
    axes[-1, 0].set(xlabel="Time")
    return canvas
