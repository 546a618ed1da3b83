"""Generated surveys over prisms, whose fields are known in closed form."""

import numpy as np

from jaxinv.bodies import magnetize, prism_gravity, prism_magnetic

SIDE = 12e3
PRISMS = np.array([[4500, 5700, 4800, 6000, -1700, -800], [6600, 7200, 5700, 7500, -1500, -700]], float)


def stations(count, seed=0):
    east, north = np.random.default_rng(seed).uniform(0, SIDE, (2, count))
    return east, north, 100 + 100 * np.sin(east / 1500) * np.cos(north / 2100)


def interior(up):
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0.3 * SIDE, 0.7 * SIDE, 12)] * 2))
    return east, north, np.full(east.size, float(up))


def flown(lines, readings):
    """East-west lines, flown back and forth."""
    east, north = np.meshgrid(np.linspace(0, SIDE, readings), np.linspace(0, SIDE, lines))
    east[1::2] = east[1::2, ::-1]
    east, north = east.ravel(), north.ravel() + 10 * np.sin(east.ravel() / 700)
    return (east, north, 100 + 40 * np.sin(east / 1500) * np.cos(north / 2100)), np.arange(lines).repeat(
        readings
    )


def gravity(points, field="g_z"):
    return prism_gravity(points, PRISMS, np.array([300.0, -250]), field=field)


def magnetic(points, direction, sources=None, field="total"):
    moment = magnetize(remanence=(np.array([1.0, 1.5]), *(sources or direction)))
    return prism_magnetic(
        points, PRISMS, moment, field=field, **{"direction": direction} if field == "total" else {}
    )


def noisy(values, share=0.005, seed=1):
    """With noise of this share of the peak, and that noise's standard deviation."""
    noise = share * np.abs(values).max()
    return values + np.random.default_rng(seed).normal(0, noise, values.shape), noise


def error(found, truth):
    """RMS, over the peak."""
    return rms(found - truth) / np.abs(truth).max()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def misplaced():
    """3,600 magnetic stations. 40 have the coordinates of one on the next line, where the field differs."""
    (east, north, up), line = flown(60, 60)
    at = (4000 + east / 3, 4200 + north / 3, up)
    values = noisy(magnetic(at, (60, 20)), 0.001)[0]
    index = np.arange(line.size)
    beside = np.minimum(60 * (line + 1) + 59 - index % 60, line.size - 1)
    visible = np.flatnonzero((line < 59) & (np.abs(values[beside] - values) > 0.01 * np.abs(values).max()))
    wrong = np.random.default_rng(0).choice(visible, 40, replace=False)
    index[wrong] = beside[wrong]
    return [axis[index] for axis in at], values, line, wrong


def targets(points, places, depth, ground=lambda east, north: 0 * east):
    """The total field of dipoles at `places`, `depth` under the ground. Each peaks near 200 nT."""
    field, total = np.array([0, np.cos(1.0), -np.sin(1.0)]), 0.0
    for east, north in places:
        offset = np.stack(np.broadcast_arrays(*points), axis=-1) - [east, north, ground(east, north) - depth]
        distance = np.linalg.norm(offset, axis=-1)
        total = total + 130 * (depth / distance) ** 3 * (3 * (offset @ field / distance) ** 2 - 1)
    return total


def pegged(side, step, ground=lambda east, north: 0 * east, seed=0):
    """A lattice of stations on the ground, row by row."""
    east, north = np.reshape(np.meshgrid(*[step * np.arange(side)] * 2), (2, -1))
    east, north = [east, north] + np.random.default_rng(seed).normal(0, step / 20, (2, side * side))
    return 5000 + east, 7000 + north, ground(5000 + east, 7000 + north)
