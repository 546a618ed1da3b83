"""Pictures and reports of synthetic traces and of impedance inversions.

A section is a mapping with `time`, the `numbers` of its traces, whether it is `relative`, and rows of
`impedance` and, where they are known, of `traces`, `residual` and `background`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.core.types import PathLike
from jaxinv.impedance._wavelets import Wavelet
from jaxinv.report.page import Page, figure

_NAMES = {True: "Relative impedance, ln(Z / Z₀)", False: "Impedance"}
_FACTS = ("method", "wavelet", "well_correlation", "noise", "alpha", "rms_traces", "rms_misfit", "lateral")
Values = Mapping[str, Any]


def synthetic_report(
    path: PathLike, log: Values, wavelet: Wavelet, summary: Values, warnings: Sequence[str]
) -> None:
    page = Page("Synthetic trace from a well log", warnings)
    curves = {f"Curve of {name}": curve for name, curve in summary["curves"].items()}
    span = f"{log['time'][0]:.3f} to {log['time'][-1]:.3f}, every {summary['dt']:g}"
    page.facts({"Well": summary["well"], **curves, "Two-way time (s)": span})
    page.figure(log_figure(log), "The log in time. A rise in impedance gives the wavelet with its own sign.")
    page.figure(_wavelet_figure(wavelet), "The wavelet and its spectrum.")
    page.write(path)


def inversion_report(
    path: PathLike, section: Values, wavelet: Wavelet, summary: Values, warnings: Sequence[str]
) -> None:
    page = Page("Relative acoustic impedance" if section["relative"] else "Acoustic impedance", warnings)
    if section["relative"]:
        page.text("No background was given, so the trend Z₀ is unknown: 0.1 means about 10 % above it.")
    size = " × ".join(map(str, summary["shape"])) + ", of {samples} samples every {dt:g} s".format(**summary)
    names = {key: key.replace("_", " ").capitalize().replace("Rms", "RMS") for key in _FACTS}
    page.facts({"Traces": size} | {name: summary[key] for key, name in names.items() if key in summary})
    if section["numbers"].size > 1:
        page.figure(section_figure(section), "The line, or the middle inline of a cube.")
    page.figure(trace_figure(section), f"Trace {section['numbers'][_typical(section)]} of the section.")
    page.figure(_wavelet_figure(wavelet), "The wavelet, scaled to the traces, and its spectrum.")
    page.write(path)


def log_figure(log: Values) -> Figure:
    canvas, axes = figure(1, 3, height=7, sharey=True)
    names = {"depth": "Depth (m)", "impedance": "Impedance (kg/m²s)", "trace": "Trace"}
    for axis, (key, name) in zip(axes, names.items()):
        axis.plot(log[key], log["time"], color="0.15", linewidth=0.9)
        axis.set(xlabel=name)
    axes[2].fill_betweenx(log["time"], 0, log["trace"], log["trace"] > 0, interpolate=True, color="0.15")
    axes[0].set(ylabel="Two-way time (s)", ylim=log["time"][[-1, 0]])
    return canvas


def section_figure(section: Values) -> Figure:
    low, high = np.quantile(section["impedance"], [0.01, 0.99])
    colours = ("RdBu_r", -max(-low, high), max(-low, high)) if section["relative"] else ("viridis", low, high)
    panels = [(_NAMES[section["relative"]], section["impedance"], *colours)]
    if "traces" in section:
        size = np.quantile(np.abs(section["traces"]), 0.99)
        grey = "gray", -size, size
        panels = [("Traces", section["traces"], *grey), *panels, ("Residual", section["residual"], *grey)]
    canvas, (axes,) = figure(1, len(panels), height=6.5, sharey=True, squeeze=False)
    extent = *(section["numbers"][[0, -1]] + [-0.5, 0.5]), *section["time"][[-1, 0]]
    for axis, (title, values, palette, least, most) in zip(axes, panels):
        image = axis.imshow(values.T, cmap=palette, vmin=least, vmax=most, aspect="auto", extent=extent)
        canvas.colorbar(image, location="top", label=title)
        axis.set(xlabel="Trace along the section")
    axes[0].set(ylabel="Two-way time (s)")
    return canvas


def _typical(section: Values) -> int:
    """The row of median amplitude."""
    rows = section.get("traces", section["impedance"])
    return int(np.argsort(np.abs(rows).sum(axis=1))[len(rows) // 2])


def trace_figure(section: Values) -> Figure:
    time, row = section["time"], _typical(section)
    canvas, _ = figure(1 + ("traces" in section), height=2.4, sharex=True)
    top, bottom = canvas.axes[0], canvas.axes[-1]
    if "traces" in section:
        trace, residual = section["traces"][row], section["residual"][row]
        top.plot(time, trace, color="0.15", linewidth=1, label="trace")
        top.plot(time, trace - residual, "--", color="C1", linewidth=1, label="synthetic of the result")
    bottom.plot(time, section["impedance"][row], linewidth=1, label=_NAMES[section["relative"]])
    if "background" in section:
        bottom.plot(time, section["background"][row], color="0.5", label="Background")
    for axis in canvas.axes:
        axis.legend(loc="upper right")
    bottom.set(xlabel="Two-way time (s)", xlim=time[[0, -1]])
    return canvas


def _wavelet_figure(wavelet: Wavelet) -> Figure:
    canvas, axes = figure(1, 2, height=2.8)
    values = np.asarray(wavelet.values).reshape(-1, wavelet.times.size)[0]  # vmap repeats the wavelet
    size = max(1024, values.size)
    axes[0].plot(wavelet.times, values)
    axes[0].set(xlabel="Time (s)", ylabel="Amplitude")
    axes[1].plot(np.fft.rfftfreq(size, wavelet.dt), np.abs(np.fft.rfft(values, size)))
    axes[1].set(xlabel="Frequency (Hz)")
    return canvas
