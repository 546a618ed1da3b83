"""Error bars against the exact posterior, and against models drawn from the prior."""

import numpy as np
import pytest

from jaxinv import volume
from tests.volume import models
from tests.volume.test_invert import MESH, POINTS, SIGMA, VALUES, dense, run  # noqa: F401


@pytest.mark.parametrize("method", ["stored", "fft"])
@pytest.mark.parametrize(("level", "regional"), [(0, "auto"), (30, "auto"), (30, "constant")])
def test_errors_are_those_of_the_exact_posterior(dense, method, level, regional):  # noqa: F811
    (A, R), alpha = dense, run().alpha
    result = run(VALUES + level, alpha=alpha, method=method, regional=regional, errors=True)
    A = A - A.mean(axis=0) if level else A  # a free level takes the mean of the data
    covariance, volumes = np.linalg.inv(A.T @ A + alpha * R), MESH.volumes.ravel()
    ratios = result.standard_error.ravel() / np.sqrt(np.diag(covariance))
    assert abs(np.median(ratios) - 1) < 0.02 and np.quantile(np.abs(ratios - 1), 0.95) < 0.12
    assert result.total_error == pytest.approx(np.sqrt(volumes @ covariance @ volumes), rel=0.02)


@pytest.mark.parametrize("options", [{}, {"method": "fft"}, {"level": 300, "inducing": models.INDUCING}])
def test_models_from_the_prior_lie_within_two_errors(options):
    cells, _ = models.coverage(MESH, POINTS, 8, np.random.default_rng(0), **options)
    assert 0.9 < cells.mean() < 0.98


def test_the_data_constrain_what_is_near_them_and_the_picture_fades_the_rest():
    west = POINTS[0] < -100
    deep = volume.Mesh(MESH.easting, MESH.northing, np.linspace(-1800, 0, 7))
    results = [
        volume.invert(
            POINTS[:, west], -VALUES[::-1][west], sigma=sigma, mesh=deep, errors=True, regional="none"
        )
        for sigma in (SIGMA, 10 * SIGMA)
    ]
    sharp, noisy = (result.depth_of_investigation for result in results)
    assert 100 <= sharp[7, 3] <= 900 and noisy[:, :6].mean() < sharp[:, :6].mean()
    constraint = results[0].constraint
    assert constraint[-1, :, :6].mean() > 5 * constraint[-1, :, -3:].mean()
    bare = volume.invert(POINTS[:, west], -VALUES[::-1][west], sigma=SIGMA, mesh=deep, regional="none")
    faded, full = (
        result.plot().axes[3].collections[-1].get_array()[..., :3] for result in (results[0], bare)
    )
    assert (faded >= full - 1e-9).all() and (faded[0] > full[0]).all() and np.isclose(faded, full).any()
    assert "under the stated prior" in results[0].notes[0] and bare.depth_of_investigation is None
