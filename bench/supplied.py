"""Inversions of the data that a fitted model supplies, against those of all readings on the same mesh."""

import numpy as np

from bench._harness import figure
from jaxinv import fields, volume

INDUCING = (50_000, 30, 10)
CELL = 200.0


def compare(seed, magnetic, relief):
    """The ratios, supplied over all readings, of the model's error and of its RMS in the top cells, which are empty."""
    rng = np.random.default_rng(seed)

    def ground(east, north):
        return relief * (1 + np.sin(east / 600) * np.cos(north / 800)) / 2

    if magnetic:
        east, north = map(np.ravel, np.meshgrid(np.arange(0, 3001, 200.0), np.arange(0, 3001, 30.0)))
    else:
        east, north = rng.uniform(0, 3000, (2, 1616))
    stations = east, north, ground(east, north) + (80 if magnetic else 1)
    nodes = np.meshgrid(*[np.arange(-1000, 4001, 100.0)] * 2)
    options = {"topography": (*nodes, ground(*nodes)), "inducing": INDUCING if magnetic else None}
    corner = np.append(rng.uniform(700, 1700, 2), rng.uniform(-800, -600))
    block, contrast = volume.Mesh(*np.c_[corner, corner + [600, 600, 400]]), 0.03 if magnetic else 300.0
    kernel = {"field": "total", "inducing": INDUCING} if magnetic else {}
    clean = np.asarray(volume.operator(block, stations, **kernel).forward(np.full((1, 1, 1), contrast)))
    sigma = 0.05 * clean.std()
    values = clean + rng.normal(0, sigma, clean.size)

    model = fields.fit(stations, values, kind="magnetic" if magnetic else "gravity")
    supplied = volume.invert(model, cell=CELL, **options)
    # The noise that was drawn may exceed sigma, and these cells could not fit the excess.
    noise = np.std(values - clean)
    direct = volume.invert(stations, values, sigma=noise, mesh=supplied.mesh, **options)
    shares = [
        np.diff(np.clip(edges, *limits)) / np.diff(edges)
        for edges, limits in zip(direct.mesh.edges, block.edges)
    ]
    true = contrast * shares[0] * shares[1][:, None] * shares[2][:, None, None]

    def scores(result):
        top = result.active & (np.cumsum(result.active[::-1], axis=0)[::-1] == 1)
        error = np.sum((np.where(result.active, result.model, 0) - true) ** 2 * result.mesh.volumes)
        return np.sqrt([error, np.mean(result.model[top] ** 2)]), np.abs(result.model[top]).max() / contrast

    (ours, peak), (theirs, _) = scores(supplied), scores(direct)
    return *(ours / theirs), peak


def main():
    for magnetic, name in ((False, "scattered gravity"), (True, "magnetic lines")):
        ratios = np.array([compare(seed, magnetic, relief) for seed, relief in enumerate((0, 0, 200))])
        figure(
            f"{name}: model error, supplied / all readings",
            ratios[:, 0].max(),
            at_most=1.1,
            note="worst of 3",
        )
        figure(f"{name}: RMS of the empty top cells, supplied / all readings", ratios[:, 1].max())
        figure(f"{name}: largest empty top cell / the block's contrast", ratios[:, 2].max(), at_most=0.2)


if __name__ == "__main__":
    main()
