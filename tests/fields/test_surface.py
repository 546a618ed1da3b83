"""The surface through the stations' heights."""

import numpy as np

from jaxinv.fields.covariance import _surface


def test_a_sparse_part_counts_beside_a_very_dense_one():
    def height(east, north):
        return 300 * np.sin(east / 9e3) * np.cos(north / 7e3) + 50 * np.sin(east / 2e3)

    random = np.random.default_rng(0)
    stations = np.c_[random.uniform(0, 1e4, (2, 200_000)), random.uniform(0, 6e4, (2, 300))]
    between = random.uniform(1e4, 6e4, (2, 5000))
    misses = _surface.through(*stations, height(*stations)).at(*between) - height(*between)
    assert misses.std() < 0.15 * height(*between).std()
