"""Euler depths of random ideal sources at 1 % noise, beside Harmonica's; crowds; noise; and the regional field."""

import itertools
import warnings

import harmonica
import numpy as np
import xarray as xr

from bench._harness import figure
from jaxinv import fields
from tests.fields import ideal

LAYOUTS, KINDS = ("grid", "scattered", "lines"), ("gravity", "magnetic")


def peer(survey, top, index):
    """Harmonica's upward of the source on FFT derivatives. It is told the index, and where to put its window."""
    east, north, up, values = (
        np.reshape(each, (40, 40)) for each in (*survey["coordinates"], survey["values"])
    )
    step, axes = east[0, 1], np.arange(-20, 60) * east[0, 1]
    padded = np.pad(values - np.median(values), 20, mode="linear_ramp")
    grid = xr.DataArray(padded, {"northing": axes, "easting": axes})
    slopes = [f(grid, method="fft") for f in (harmonica.derivative_easting, harmonica.derivative_northing)]
    slopes = [each.values[20:60, 20:60] for each in (*slopes, harmonica.derivative_upward(grid))]
    window = np.hypot(east - top[0], north - top[1]) < max(-1.5 * top[2], 3 * step)
    data = tuple(each[window] for each in (values, *slopes))
    solver = harmonica.EulerDeconvolution(structural_index=index or 1e-3)  # zero makes its matrix singular
    return solver.fit((east[window], north[window], up[window]), data).location_[2]


def isolated(repeats=4):
    rows, theirs = [], []
    cases = itertools.product(range(repeats), LAYOUTS, KINDS, ideal.INDICES)
    for seed, (repeat, layout, kind, shape) in enumerate(cases):
        survey, top, strike = ideal.case(shape, kind, layout, 2 * seed + repeat % 2)
        found, index = fields.euler(fields.fit(**survey)), ideal.INDICES[shape] + (kind == "magnetic")
        if layout == "grid":
            theirs.append(abs(peer(survey, top, index) / top[2] - 1))
        if not found.depth.size:
            rows.append((index - (kind == "magnetic"), np.inf, np.inf, 0, 0, np.nan))
            continue
        miss, turn = abs(found.upward[0] - top[2]), abs((found.strike[0] - strike + 90) % 180 - 90)
        right = found.structural_index[0] == index
        rows.append(
            (ideal.INDICES[shape], -miss / top[2], miss / found.depth_error[0], found.depth.size, right, turn)
        )
    shapes, errors, scores, counts, right, turns = np.array(rows).T
    for shape, index in ideal.INDICES.items():
        own = 100 * errors[shapes == index]
        note = f"median {np.median(own):.2g} of {own.size}"
        figure(f"Euler depth of a {shape}: largest error, %", own.max(), at_most=5, note=note)
    note = f"largest {100 * max(theirs):.2g}"
    figure(
        "The same by Harmonica on the grids, given the index: median, %", 100 * np.median(theirs), note=note
    )
    figure("Surveys with just one answer, %", 100 * np.mean(counts == 1), at_least=95)
    figure("With the right index, %", 100 * right.mean(), at_least=95)
    figure("Strike of a dyke: largest error, degrees", turns[shapes == 0].max(), at_most=2)
    note = f"{100 * np.mean(scores < 1):.0f} within one"
    figure("Depths within two standard errors, %", 100 * np.mean(scores < 2), at_least=90, note=note)


def crowded(repeats=2):
    errors, scores, false, total = [], [], 0, 0
    for seed, (_, layout, kind) in enumerate(itertools.product(range(repeats), LAYOUTS, KINDS)):
        survey, shapes, tops, strike = ideal.crowd(kind, layout, seed)
        found = fields.euler(fields.fit(**survey))
        rows = ideal.matched(found, shapes, tops, strike)
        miss = np.abs(found.upward[rows] - tops[:, 2])[rows >= 0]
        errors += list(-100 * miss / tops[rows >= 0, 2])
        scores += list(miss / found.depth_error[rows[rows >= 0]])
        false, total = false + found.depth.size - miss.size, total + len(shapes)
    figure(
        "Five sources over a deep one: found, %", 100 * len(errors) / total, note=f"and {false} other answers"
    )
    figure("Their depths: median error, %", np.median(errors), at_most=5, note=f"largest {max(errors):.2g}")
    figure("Within two standard errors, %", 100 * np.mean(np.array(scores) < 2), at_least=90)


def noise(count=12):
    found = 0
    for seed in range(count):
        points, lines = ideal.stations(LAYOUTS[seed % 3], rng := np.random.default_rng(seed))
        found += fields.euler(fields.fit(points, rng.normal(size=points[0].size), lines=lines)).depth.size
    figure(f"Sources in {count} surveys of pure noise", found, at_most=0)


def regional(count=12):
    """A deep and a shallow sphere, split by the layers and by a cubic trend."""
    ours, cubic = [], []
    for seed in range(count):
        points, lines = ideal.stations(LAYOUTS[seed % 3], rng := np.random.default_rng(seed))
        tops = np.c_[rng.uniform(2000, 6000, (2, 2)), -rng.uniform([2500, 400], [6000, 800])]
        parts = [
            ideal.field("sphere", points, top, directions=[(60, 10)] * 2 if seed % 2 else None)
            for top in tops
        ]
        deep, shallow = rng.uniform(1, 8) * parts[0] / np.ptp(parts[0]), parts[1] / np.ptp(parts[1])
        values = deep + shallow + rng.normal(0, 0.01, deep.size)
        ours.append(
            np.std(fields.separate(fields.fit(points, values, lines=lines)).predict(points)[0] - deep)
        )
        east, north = np.array(points[:2]) / ideal.SIDE
        terms = np.stack([east**i * north**j for i in range(4) for j in range(4 - i)], axis=1)
        cubic.append(np.std(terms @ np.linalg.lstsq(terms, values)[0] - deep))
    note = f"largest {100 * max(ours):.2g}; a cubic trend's median {100 * np.median(cubic):.2g}"
    figure("Regional field: median RMS error, % of the shallow anomaly", 100 * np.median(ours), note=note)


def main():
    warnings.simplefilter("ignore")
    isolated()
    crowded()
    noise()
    regional()


if __name__ == "__main__":
    main()
