"""Reports of synthetic traces and of impedance inversions."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.impedance import TimeLog, Wavelet
from jaxinv.report.page import Page, figure

RELATIVE = "Relative impedance, ln(Z / Z₀)"


def synthetic_report(
    path: Path,
    log: TimeLog,
    trace: np.ndarray,
    wavelet: Wavelet,
    facts: Mapping[str, Any],
    warnings: Sequence[str],
) -> None:
    page = Page("Synthetic trace from a well log", warnings)
    page.facts(facts)
    canvas, axes = figure(1, 3, height=7, sharey=True)
    for axis, values, name in zip(
        axes, (log.depth, log.impedance, trace), ("Depth (m)", "Impedance (kg/m²s)", "Trace")
    ):
        axis.plot(values, log.time, color="0.15", linewidth=0.9)
        axis.set(xlabel=name)
    axes[2].fill_betweenx(log.time, 0, trace, where=trace > 0, interpolate=True, color="0.15")
    axes[0].set(ylabel="Two-way time (s)", ylim=log.time[[-1, 0]])
    page.figure(canvas, "The log in time. A rise in impedance gives the wavelet with its own sign.")
    page.figure(_wavelet(wavelet), "The wavelet and its spectrum.")
    page.write(path)


def inversion_report(
    path: Path,
    time: np.ndarray,
    numbers: np.ndarray,
    sections: Mapping[str, Any],
    wavelet: Wavelet,
    facts: Mapping[str, Any],
    warnings: Sequence[str],
) -> None:
    """`sections` holds "traces", "impedance", "predicted" and "background" for the traces `numbers`."""
    traces, impedance, predicted, background = (
        sections[k] for k in ("traces", "impedance", "predicted", "background")
    )
    name = RELATIVE if background is None else "Impedance"
    page = Page("Relative acoustic impedance" if background is None else "Acoustic impedance", warnings)
    if background is None:
        page.text("No background was given, so the trend Z₀ is unknown: 0.1 means about 10 % above it.")
    page.facts(facts)
    if len(traces) > 1:
        canvas, axes = figure(1, 3, height=6.5, sharey=True)
        size = np.quantile(np.abs(traces), 0.99)
        low, high = np.quantile(impedance, [0.01, 0.99])
        colours = (
            ("RdBu_r", -max(-low, high), max(-low, high)) if background is None else ("viridis", low, high)
        )
        panels = (
            ("Traces", traces, "gray", -size, size),
            (name, impedance, *colours),
            ("Residual", traces - predicted, "gray", -size, size),
        )
        for axis, (title, values, palette, least, most) in zip(axes, panels):
            extent = numbers[0] - 0.5, numbers[-1] + 0.5, time[-1], time[0]
            image = axis.imshow(values.T, cmap=palette, vmin=least, vmax=most, aspect="auto", extent=extent)
            canvas.colorbar(image, location="top", label=title)
            axis.set(xlabel="Trace along the section")
        axes[0].set(ylabel="Two-way time (s)")
        page.figure(canvas, "The line, or the middle inline of a cube.")
    row = int(np.argsort(np.abs(traces).sum(axis=1))[len(traces) // 2])
    canvas, axes = figure(2, height=2.4, sharex=True)
    axes[0].plot(time, traces[row], color="0.15", linewidth=1, label="trace")
    axes[0].plot(
        time, predicted[row], color="C1", linewidth=1, linestyle="--", label="synthetic of the result"
    )
    axes[1].plot(time, impedance[row], linewidth=1, label=name)
    if background is not None:
        axes[1].plot(time, np.broadcast_to(background, traces.shape)[row], color="0.5", label="Background")
    for axis in axes:
        axis.legend(loc="upper right")
    axes[1].set(xlabel="Two-way time (s)", xlim=time[[0, -1]])
    page.figure(canvas, f"Trace {numbers[row]} of the section.")
    page.figure(_wavelet(wavelet), "The wavelet, scaled to the traces, and its spectrum.")
    page.write(path)


def _wavelet(wavelet: Wavelet) -> Figure:
    canvas, axes = figure(1, 2, height=2.8)
    size = max(1024, len(wavelet.values))
    axes[0].plot(wavelet.times, wavelet.values)
    axes[0].set(xlabel="Time (s)", ylabel="Amplitude")
    axes[1].plot(np.fft.rfftfreq(size, wavelet.dt), np.abs(np.fft.rfft(wavelet.values, size)))
    axes[1].set(xlabel="Frequency (Hz)")
    return canvas
