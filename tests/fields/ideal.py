"""Surveys over ideal sources, whose fields are derivatives of potentials in closed form."""

import numpy as np

SIDE = 8000.0
INDICES = {"sphere": 2, "pipe": 1, "dyke": 0}
"""The structural indices in gravity. Those of magnetic fields are higher by one."""


def stations(layout, rng):
    """About 1,600 stations, and their lines."""
    if layout == "scattered":
        east, north = rng.uniform(0, SIDE, (2, 1600))
        return (east, north, 40 * np.sin(east / 1500) * np.cos(north / 2100)), False
    counts = (40, 40) if layout == "grid" else (64, 25)
    east, north = (axis.ravel() for axis in np.meshgrid(*(np.linspace(0, SIDE, count) for count in counts)))
    if layout == "grid":
        return (east, north, 0 * east), False
    return (east, north + 10 * np.sin(east / 700), 15 * np.sin(east / 900 + north)), np.arange(25).repeat(64)


def field(shape, points, top, strike=0.0, directions=None):
    """Gravity, or with the `directions` of the field and the magnetization the total field, in arbitrary units.

    `top` is a sphere's centre, or the top of a thin vertical pipe or dyke. Those end 40 km down.
    """
    offset = np.stack(np.broadcast_arrays(*points), axis=-1) - top
    across = np.array([np.cos(np.radians(strike)), -np.sin(np.radians(strike)), 0])

    def semi_infinite(at):
        if shape == "pipe":
            return -np.log(np.linalg.norm(at, axis=-1) + at[..., 2])
        place = at[..., 2] + 1j * (at @ across)
        return (place * np.log(place)).real

    def potential(at):
        if shape == "sphere":
            return 1 / np.linalg.norm(at, axis=-1)
        return semi_infinite(at) - semi_infinite(at + [0, 0, 4e4])

    if directions is None:
        return potential(offset - [0, 0, 1]) - potential(offset + [0, 0, 1])
    dip, turn = np.radians(directions).T
    a, b = np.c_[np.cos(dip) * np.sin(turn), np.cos(dip) * np.cos(turn), -np.sin(dip)]
    return sum(i * j * potential(offset + i * a + j * b) for i in (-1, 1) for j in (-1, 1))


def noisy(values, rng, share=0.01):
    """Scaled to a range of 100, with noise of this share of that range."""
    return 100 * (values / np.ptp(values) + rng.normal(0, share, values.shape))


def case(shape, kind, layout, seed):
    """The arguments of `fit`, and the top and the strike of a random source."""
    rng = np.random.default_rng(seed)
    points, lines = stations(layout, rng)
    top = np.r_[rng.uniform(0.35 * SIDE, 0.65 * SIDE, 2), -np.exp(rng.uniform(np.log(400), np.log(1200)))]
    strike, direction = rng.uniform(0, 180), (rng.choice([-1, 1]) * rng.uniform(10, 90), rng.uniform(-30, 30))
    remanent = rng.uniform(-90, 90), rng.uniform(0, 360)
    directions = [direction, remanent if seed % 2 else direction] if kind == "magnetic" else None
    values = noisy(field(shape, points, top, strike, directions), rng) + rng.uniform(-50, 50)
    return {"coordinates": points, "values": values, "lines": lines, "kind": kind}, top, strike


def crowd(kind, layout, seed):
    """The arguments of `fit` over a dyke, four compact sources and a deep one; and the shapes, tops and strike."""
    rng = np.random.default_rng(seed)
    points, lines = stations(layout, rng)
    places = np.array([[0.5, 0.5], [0.2, 0.25], [0.8, 0.3], [0.2, 0.75], [0.8, 0.7]]) + rng.normal(
        0, 0.03, (5, 2)
    )
    tops, strike = np.c_[SIDE * places, -rng.uniform(350, 700, 5)], rng.uniform(-20, 20) % 180
    shapes = ["dyke", *rng.choice(["sphere", "pipe"], 4)]
    directions = [(rng.uniform(20, 80), rng.uniform(-30, 30))] * 2 if kind == "magnetic" else None
    parts = [field(shape, points, top, strike, directions) for shape, top in zip(shapes, tops)]
    parts.append(field("sphere", points, np.r_[rng.uniform(0, SIDE, 2), -5000], directions=directions))
    values = sum(rng.uniform(0.5, 1) * part / np.ptp(part) for part in parts)
    return (
        {"coordinates": points, "values": noisy(values, rng, 0.005), "lines": lines, "kind": kind},
        shapes,
        tops,
        strike,
    )


def matched(found, shapes, tops, strike):
    """For each source, the first row of the Euler solutions that lies within 300 m of it on the map; -1 if none."""
    east, north = found.easting - tops[:, :1], found.northing - tops[:, 1:2]
    across = np.abs(east * np.cos(np.radians(strike)) - north * np.sin(np.radians(strike)))
    dyke = np.array(shapes)[:, None] == "dyke"
    near = (np.where(dyke, across, np.hypot(east, north)) < 300) & (dyke == np.isfinite(found.strike))
    return np.where(near.any(axis=1), np.c_[near, ~near.any(axis=1)].argmax(axis=1), -1)
