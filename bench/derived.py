"""Derived quantities against prisms, with noise of 0.5 % of the peak, and stations with wrong coordinates."""

import warnings

import numpy as np

from bench._harness import figure
from jaxinv import fields
from tests.fields import surveys


def compare(name, found, truth, limit):
    largest = 100 * np.abs(found - truth).max() / np.abs(truth).max()
    note = f"largest {largest:.2g}"
    figure(f"{name}: RMS error, % of the peak", 100 * surveys.error(found, truth), at_most=limit, note=note)


def main():
    warnings.simplefilter("ignore")
    at, points = surveys.stations(6000), surveys.interior(200)
    model = fields.fit(at, surveys.noisy(surveys.gravity(at))[0])
    for height in (600, -100):
        level = surveys.interior(height)
        compare(f"Continuation from 0-200 m to {height} m", model.predict(level), surveys.gravity(level), 1)
    for name in ("g_ez", "g_nz", "g_zz"):
        compare(name, model.predict(points, name), surveys.gravity(points, name), 3)
    for inclination, limit in ((60, 3), (15, 10)):
        direction = (inclination, 20)
        model = fields.fit(at, surveys.noisy(surveys.magnetic(at, direction))[0], direction=direction)
        found, truth = model.predict(points, "rtp"), surveys.magnetic(points, (90, 0))
        compare(f"Reduction to the pole at {inclination}°", found, truth, limit)
    coordinates, values, lines, wrong = surveys.misplaced()
    suspect = fields.fit(coordinates, values, lines=lines).residuals().suspect
    note = f"and {suspect.sum() - suspect[wrong].sum()} others"
    figure("Flagged of 40 misplaced stations among 3,600", suspect[wrong].sum(), at_least=40, note=note)


if __name__ == "__main__":
    main()
