"""The estimated direction of magnetization: on random remanent blocks, where it must warn, and at Montes Claros."""

import time
import warnings

import numpy as np
import pandas as pd

from bench._harness import data_folder, figure
from jaxinv import fields
from tests.fields import remanent


def sweep(name, surveys):
    """`surveys` yields the data, the main field and the true direction."""
    found = [(fields.magnetization(data, direction=field), truth) for data, field, truth in surveys]
    errors = np.array([remanent.apart(*pair) for pair in found])
    stated, warned = np.transpose([(one.uncertainty, bool(one.warnings)) for one, _ in found])
    note = (
        f"median error {np.median(errors):.1f}°, largest {errors.max():.1f}°; {np.sum(errors <= 2 * stated)} within "
        f"twice their uncertainty; {warned.sum():.0f} warned"
    )
    figure(
        f"{name}: within 10°, of {errors.size}", np.sum(errors <= 10), at_least=0.9 * errors.size, note=note
    )


def blocks(seed, count, *, fitted=False, noise=(0.01, 0.02)):
    random = np.random.default_rng(seed)
    for inclination in np.resize(remanent.INCLINATIONS, count):
        field, truth = (inclination, random.uniform(-30, 30)), remanent.anywhere(random)
        prism, share = remanent.block(random), random.uniform(*noise)
        if fitted:
            points = remanent.scattered(800, random)
            data = fields.fit(
                points, remanent.noisy(remanent.anomaly(points, prism, field, truth), share, random)
            )
        else:
            data = remanent.noisy(remanent.grid(prism, field, truth), share, random)
        yield data, field, truth


def undetermined():
    random, warned = np.random.default_rng(3), {}
    for inclination in remanent.INCLINATIONS * 2:
        field, one, other = (inclination, random.uniform(-30, 30)), (0, 0), (0, 0)
        while remanent.apart(one, other) < 60:
            one, other = remanent.anywhere(random), remanent.anywhere(random)
        dyke = remanent.grid([-1e5, 1e5, 2900, 3100, -1000, -150], field, one)
        cases = {"a dyke": dyke, "noise": dyke.copy(data=random.normal(size=dyke.shape))}
        for name, offset in (("3.4 km", 1200), ("1.4 km", 500)):
            first, second = (remanent.cube(3000 + shift, 3000 + shift) for shift in (offset, -offset))
            pair = remanent.grid(first, field, one) + remanent.grid(second, field, other)
            cases[f"unlike blocks {name} apart"] = pair
        for name, grid in cases.items():
            found = fields.magnetization(remanent.noisy(grid, 0.01, random), direction=field)
            warned[name] = warned.get(name, 0) + bool(found.warnings)
    for name, count in warned.items():
        figure(f"Warned of {name}, of 10", count)


def net_moment(points, values, field):
    """The direction of the summed moment of free dipoles under Montes Claros: a check that assumes no common one."""
    east, north, up = np.meshgrid(*[np.arange(-4500, 4501, 900)] * 2, [-500, -2000])
    places = np.stack([east + 459_100, north + 8_226_800, up], axis=-1)[np.hypot(east, north) < 4600]
    offset = np.transpose(points)[:, None] - places
    distance = np.linalg.norm(offset, axis=-1, keepdims=True)
    dip, azimuth = np.radians(field)
    along = np.array([np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)])
    kernels = 1e9 * (3 * offset * (offset @ along)[..., None] / distance**2 - along) / distance**3
    matrix = np.c_[kernels.reshape(len(values), -1), np.full(len(values), 100)]  # and a level
    moments = np.linalg.solve(matrix.T @ matrix + 0.1 * np.eye(matrix.shape[1]), matrix.T @ values)
    east, north, up = moments[:-1].reshape(-1, 3).sum(axis=0)
    return np.degrees([np.arctan2(-up, np.hypot(east, north)), np.arctan2(east, north)])


def montes_claros():
    table, field = pd.read_csv(data_folder() / "magnetic/montes-claros.csv"), (-19.5, -18.5)
    points, values = (table.y.values, table.x.values, -table.z.values), table.tfa_40.values
    start = time.process_time()
    model = fields.fit(points, values, direction=field)
    fitted = time.process_time()
    found = fields.magnetization(model)
    note = f"{found!r}; {time.process_time() - fitted:.1f} CPU s, after {fitted - start:.1f} for the fit"
    figure(
        "Montes Claros: degrees from the published direction",
        remanent.apart(found, (-45.5, 38.4)),
        at_most=15,
        note=note,
    )
    net = net_moment(points, values, field)
    figure(
        "Montes Claros: degrees from the net moment of free dipoles",
        remanent.apart(found, net),
        note="{:.0f}°, {:.0f}°".format(*net),
    )


def main():
    warnings.simplefilter("ignore")
    sweep("Blocks under a grid", blocks(10, 20))
    sweep("Blocks under a grid with no noise", blocks(11, 20, noise=(0, 0)))
    sweep("Blocks under 800 scattered stations", blocks(12, 20, fitted=True))
    undetermined()
    montes_claros()


if __name__ == "__main__":
    main()
