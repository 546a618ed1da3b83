"""Real surveys on withheld data: the errors with and without blunders, and whether the intervals hold everywhere."""

import warnings

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import norm

from bench._harness import figure
from bench._surveys import osborne, rio, rms, southern_africa
from jaxinv import fields

NEAR = 30  # fitted readings, whose spread says how rough a place is


def validate(coordinates, values, lines, held, fitted=None):
    """The misses on the `held` readings, their standard errors, and the spread of the fitted values near each."""
    known = (values if fitted is None else fitted)[~held]
    with warnings.catch_warnings(action="ignore"):
        model = fields.fit(coordinates[:, ~held], known, lines=None if lines is None else lines[~held])
    points = coordinates[:, held]
    spread = known[cKDTree(coordinates[:2, ~held].T).query(points[:2].T, NEAR)[1]].std(axis=1)
    return model.predict(points) - values[held], model.standard_error(points, noise=True), spread


def coverage(name, misses, errors, spread, least):
    shares = [
        100 * np.mean(np.abs(misses[i]) < 1.96 * errors[i]) for i in np.array_split(np.argsort(spread), 5)
    ]
    note = f"from the quietest fifth: {', '.join(f'{share:.1f}' for share in shares)}; RMS {rms(misses):.2f}"
    figure(f"{name}: % inside the 95 % intervals, least of five", min(shares), at_least=least, note=note)
    figure("  most of five", max(shares), at_most=98)


def crps(misses, errors):
    """The continuous ranked probability score of normal forecasts (Gneiting and Raftery, 2007)."""
    z = misses / errors
    return float(np.mean(errors * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)))


def main():
    coordinates, anomalies, held = southern_africa()
    for name, values in anomalies.items():
        coverage(f"Southern Africa, {name}", *validate(coordinates, values, None, held), 91)
    values, rng = anomalies["Bouguer"], np.random.default_rng(0)
    wrong, spoiled = rng.choice(np.flatnonzero(~held), (~held).sum() // 100, replace=False), values.copy()
    spoiled[wrong] += rng.choice([-1, 1], wrong.size) * rng.uniform(50, 500, wrong.size)
    error = rms(validate(coordinates, values, None, held, spoiled)[0])
    figure("  RMS with 1 % of the stations off by 50 to 500 mGal", error, at_most=5.25)
    coverage("Rio", *validate(*rio()), 88)
    coverage("Osborne", *(result := validate(*osborne())), 88)
    figure("  mean CRPS, nT", crps(*result[:2]), at_most=16)


if __name__ == "__main__":
    main()
