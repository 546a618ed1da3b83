"""Clean surveys over sharp targets: how many stations are taken for blunders."""

import itertools
import warnings

import numpy as np

from bench._harness import figure
from jaxinv import fields

COUNT, STEP = 900, 2.0  # stations, and metres between them


def survey(seed, scattered, depth):
    """Eight dipoles, `depth` to twice that many steps down, with peaks of 20 to 500 nT over a noise of 0.5."""
    rng, side = np.random.default_rng(seed), STEP * COUNT**0.5
    lattice = np.reshape(np.meshgrid(*[np.arange(0, side, STEP)] * 2), (2, -1))
    xy = rng.uniform(0, side, (2, COUNT)) if scattered else lattice
    depths, dip = STEP * depth * rng.uniform(1, 2, 8), np.radians(rng.uniform(30, 80))
    offsets = xy[:, :, None] - rng.uniform(0, side, (2, 1, 8))
    distance = np.sqrt((offsets**2).sum(axis=0) + depths**2)
    cosine = (offsets[1] * np.cos(dip) - depths * np.sin(dip)) / distance
    values = ((3 * cosine**2 - 1) / 2 * (depths / distance) ** 3) @ np.exp(rng.uniform(*np.log([20, 500]), 8))
    return (*(xy + 5000), np.zeros(COUNT)), values + rng.normal(0, 0.5, COUNT)


def main():
    for scattered, depth in itertools.product((False, True), (0.5, 1, 2)):
        with warnings.catch_warnings(action="ignore"):
            flagged = [
                fields.fit(*survey(seed, scattered, depth)).residuals().suspect.sum() for seed in range(10)
            ]
        name = f"{'Scattered' if scattered else 'Lattice'}, targets {depth:g} to {2 * depth:g} steps deep: % flagged"
        figure(name, 100 * np.mean(flagged) / COUNT, at_most=0.2, note=f"at most {max(flagged)} of {COUNT}")


if __name__ == "__main__":
    main()
