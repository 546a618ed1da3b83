"""Writes the samples for `jaxinv layered` and `jaxinv impedance`."""

from pathlib import Path

import numpy as np

from jaxinv import impedance, layered
from jaxinv.io.seismic.segy import write_segy

HERE = Path(__file__).parent
LAS = """~Version
VERS. 2.0 : CWLS log ASCII standard
WRAP. NO : One line for each depth
~Well
STRT.M 100.0 : First depth
STOP.M 1298.0 : Last depth
STEP.M 2.0 : Step
NULL. -999.25 : Missing value
WELL. Synthetic 1 : Name
~Curve
DEPT.M : Depth
DT.US/F : Sonic slowness
RHOB.G/C3 : Bulk density
~ASCII"""


def layers(rng: np.random.Generator) -> None:
    """Four layers with a velocity reversal, and their records for a mixed-phase source with 1 % noise."""
    velocity, thickness, a = [1800, 2300, 2000, 2700], [110, 150, 130], np.array([1, 2.0, 1.2, 2.6])
    rows = [f"{c},{h},{value:g}" for c, h, value in zip(velocity, [*thickness, ""], a)]
    (HERE / "layers.csv").write_text("\n".join(["velocity,thickness,a", *rows, ""]))
    time = 0.002 * np.arange(512)
    wavelet = np.exp(-(((time - 0.07) / 0.022) ** 2)) * np.cos(2 * np.pi * 25 * time + 1)
    records = layered.forward(velocity, thickness, a[1:] / a[:-1], 30, wavelet, 0.002, [0, 0.04])
    records += 0.01 * records.std(axis=1, keepdims=True) * rng.standard_normal(records.shape)
    table = np.column_stack([time, *records])
    np.savetxt(HERE / "records.csv", table, "%.6g", ",", header="time,lambda=0,lambda=0.04", comments="")


def line(rng: np.random.Generator) -> None:
    """A well, and 20 traces with 10 % noise over beds that dip away from it."""
    depth = np.arange(100.0, 1300.0, 2.0)
    bed = np.cumsum(rng.random(depth.size) < 0.05)
    velocity = (1900 + 25 * bed) * np.exp(rng.normal(0, 0.08, depth.size))[bed]
    density = 310 * velocity**0.25 * np.exp(rng.normal(0, 0.03, depth.size))[bed]
    table = np.column_stack([depth, 0.3048e6 / velocity, density / 1000])
    np.savetxt(HERE / "well.las", table, ["%.1f", "%.2f", "%.3f"], header=LAS, comments="")
    log = impedance.log_to_time(depth, velocity, density, 0.004)
    time = 0.004 * np.arange(280)
    model = np.array([np.interp(time - 0.0005 * k, log.time, log.impedance) for k in range(20)])
    traces = 1000 * impedance.synthetic(model, impedance.ricker(28, 0.004, phase=30))
    write_segy(HERE / "line.sgy", traces + 0.1 * traces.std() * rng.standard_normal(traces.shape), 0.004)


if __name__ == "__main__":
    layers(np.random.default_rng(0))
    line(np.random.default_rng(1))
