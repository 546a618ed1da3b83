"""The searches that take the place of a k-d tree's own, against that."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from jaxinv.fields.covariance import _patches, _search


@pytest.mark.parametrize("seed", range(6))
def test_points_in_tiles_find_their_own_neighbours(seed):
    random, unit = np.random.default_rng(seed), 10.0 ** (seed - 2)
    stations = unit * np.r_[random.uniform(0, 100, (500, 2)), random.normal(50, 10.0**-seed, (300, 2))]
    if seed % 2:  # on lines
        stations[:500, 0] = np.round(stations[:500, 0] / unit, -1) * unit
    points = unit * np.stack(np.meshgrid(*[np.linspace(-20, 120, 150)] * 2), axis=-1).reshape(-1, 2)
    asked = []

    class Counting(cKDTree):
        def query(self, points, count):
            asked.append(len(points))
            return super().query(points, count)

    square, near = _search.in_tiles(Counting(stations), points, 13)
    assert sum(asked) < len(points) / 2
    np.testing.assert_allclose(square, cKDTree(stations).query(points, 13)[0] ** 2, rtol=3e-5)
    np.testing.assert_allclose(square, ((stations[near] - points[:, None]) ** 2).sum(axis=2), rtol=1e-12)


@pytest.mark.parametrize("count", [1, 24, 25, 1000, 4099])
def test_blocks_hold_each_station_once_and_are_compact(count):
    xy = np.random.default_rng(count).uniform(0, count**0.5, (count, 2))
    blocks = _patches.split(xy, np.arange(count), 24)
    assert sorted(blocks.ravel()[:count]) == list(range(count)) and (blocks.ravel()[count:] == -1).all()
    assert np.ptp(xy[blocks[:-1]], axis=1).max(initial=0) < 3 * 24**0.5
