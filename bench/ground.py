"""Scattered stations as whole processes: Bushveld beside a Harmonica script, and two sizes beside the first release."""

import sys

import numpy as np

from bench._harness import data_folder, figure
from bench._process import ROOT, Jaxinv, in_turn, process, scratch
from bench._surveys import rms, scattered
from jaxinv import fields, io

# One setting, the best of the 20 that bench.fields tries, on the cells that jaxinv chooses.
HARMONICA = """
import sys
import boule, harmonica, pandas, pyproj, verde
table = pandas.read_csv(sys.argv[1])
disturbance = table.gravity - boule.WGS84.normal_gravity((None, table.latitude, table.elevation))
east, north = pyproj.Proj("EPSG:32735")(table.longitude.values, table.latitude.values)
model = harmonica.EquivalentSources(depth=10e3, damping=1).fit((east, north, table.elevation), disturbance)
nodes = verde.grid_coordinates(verde.get_region((east, north)), spacing=5000, extra_coords=table.elevation.max())
model.grid(nodes, data_names="disturbance").to_netcdf("harmonica.nc")
"""


def bushveld():
    path, jaxinv, release = data_folder() / "gravity" / "bushveld-gravity-2021.csv", Jaxinv(), Jaxinv(True)
    calls = [lambda: process(sys.executable, "-c", HARMONICA, path)]
    calls += [lambda each=each: each("fit", path.resolve(), "-o", "bushveld") for each in (jaxinv, release)]
    _, first, old_first = in_turn(1, *calls)
    peer, ours, old = in_turn(3, *calls)
    note = f"{ours.seconds:.1f} s; Harmonica {peer.seconds:.1f} s; the first release {old.seconds:.1f} s"
    figure(
        "Bushveld, all outputs: time over a Harmonica script's",
        ours.seconds / peer.seconds,
        at_most=1,
        note=note,
    )
    note = f"{first.seconds:.1f} s; the first release {old_first.seconds:.1f} s"
    figure("  on a first run", first.seconds / peer.seconds, note=note)


def small():
    path = ROOT / "examples" / "data" / "survey.csv"
    calls = [lambda each=each: each("fit", path, "-o", "small") for each in (Jaxinv(), Jaxinv(released=True))]
    for name, rounds, target in (("200 stations, first run", 1, None), ("  cached", 5, 0.5)):
        ours, old = in_turn(rounds, *calls)
        note = f"{ours.seconds:.1f} and {old.seconds:.1f} s"
        figure(
            f"{name}: time over the first release's", ours.seconds / old.seconds, at_most=target, note=note
        )


def large(count=300_000):
    coordinates, values, truth = scattered(count)
    columns = dict(zip(("easting", "northing", "height", "gravity"), np.round([*coordinates, values], 4)))
    io.write_csv(scratch() / "large.csv", columns)
    runs, errors = [], []
    for jaxinv in (Jaxinv(), Jaxinv(released=True)):
        runs.append([jaxinv("fit", "large.csv", "-o", "large").seconds for _ in range(2)])
        errors.append(rms(fields.load(scratch() / "large").predict(coordinates[:, :400]) - truth[:400]))
    (first, ours), (old_first, old) = runs
    note = f"{ours:.1f} and {old:.1f} s; RMS errors {errors[0]:.4f} and {errors[1]:.4f} mGal"
    figure(
        f"{count:,} stations, all outputs: times faster than the first release",
        old / ours,
        at_least=5,
        note=note,
    )
    figure("  on a first run", old_first / first, note=f"{first:.1f} and {old_first:.1f} s")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["bushveld", "small", "large"]:
        globals()[part]()
