import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import traveltime
from jaxinv.core.errors import InputError, JaxinvWarning
from jaxinv.io.seismic.earth import read_speed_model
from jaxinv.io.seismic.picks import read_picks
from tests.traveltime.references import NOTCH, first_arrivals


def gradient_times(x):
    """v = 5 + z / 20."""
    return 40 * np.arcsinh(x / 200)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.main
def test_noisy_rounded_unsorted_picks(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 300, 100)
    time = np.round(gradient_times(x) + rng.normal(0, 0.03, x.size), 2)
    found = traveltime.invert(x, time, sigma=0.03 if seed % 2 else None)
    assert found.waveguide_speed.size == 0 and found.used.all()
    assert_allclose(found.noise, 0.03, rtol=0.25)
    assert (np.diff(found.slowness) < 0).all() and (np.diff(found.tau) > 0).all()
    assert (np.diff(np.diff(found.tau) / -np.diff(found.slowness)) > -1e-3).all()  # τ is convex
    inner = (found.depth > 3) & (found.depth < 65)
    assert_allclose(found.velocity[inner], 5 + found.depth[inner] / 20, rtol=0.02)
    true = np.maximum(20 * (found.velocity - 5), 0)
    assert ((found.shallowest <= true) & (true <= found.deepest)).all()


def test_the_bounds_follow_the_errors():
    x = np.linspace(2, 300, 100)
    widths = []
    for sigma in 0.003, 0.03, 0.1:
        found = traveltime.invert(x, gradient_times(x), sigma=sigma)
        widths.append(np.interp(30, found.depth, found.deepest - found.shallowest))
    assert 0 < 2 * widths[0] < widths[1] < widths[2] / 1.3 < np.inf


def test_the_bounds_hold_a_discontinuity_that_first_arrivals_hide():
    depth, velocity = [0, 30, 30, 200], [5, 6, 8, 11]
    x = np.arange(3.0, 500, 3)
    time = first_arrivals(depth, velocity, x) + np.random.default_rng(0).normal(0, 0.02, x.size)
    found = traveltime.invert(x, time, sigma=0.02)
    true = np.interp(found.velocity, velocity, depth)
    assert ((found.shallowest <= true) & (true <= found.deepest)).all()
    assert np.interp(7, found.velocity, found.deepest - found.shallowest) < 30


def test_a_blunder_is_set_aside():
    x = np.linspace(2, 300, 80)
    time = gradient_times(x) + np.random.default_rng(0).normal(0, 0.02, x.size) + 3 * (np.arange(80) == 30)
    with pytest.warns(JaxinvWarning, match="set aside"):
        found = traveltime.invert(x, time)
    assert np.flatnonzero(~found.used).tolist() == [30] and found.waveguide_speed.size == 0


@pytest.mark.parametrize("model", [NOTCH, ([0, 35, 35, 200], [5.8, 6.8, 8, 9])])
def test_exact_picks_hold_no_blunder(model):
    x = np.linspace(1, 400, 150)
    time = first_arrivals(*model, x)
    with warnings.catch_warnings(action="ignore"):
        assert traveltime.invert(x[np.isfinite(time)], time[np.isfinite(time)]).used.all()


def test_first_arrivals_show_a_waveguide():
    x = np.arange(2.0, 400, 2)
    time = first_arrivals(*NOTCH, x) + np.random.default_rng(0).normal(0, 0.01, x.size)
    with pytest.warns(JaxinvWarning, match="a waveguide"):
        found = traveltime.invert(x[np.isfinite(time)], time[np.isfinite(time)], sigma=0.01)
    assert_allclose(found.waveguide_speed, [6], rtol=0.03)
    assert_allclose(found.waveguide_depth, [10], rtol=0.2)
    true = np.where(found.velocity <= 6, 10 * (found.velocity - 5), 22 + 20 * (found.velocity - 6))
    assert ((found.shallowest <= true.clip(0)) & (true <= found.deepest)).all()


def test_the_lower_mantle_from_the_published_ak135_times(data):
    picks = read_picks(data / "earth-models/ak135_P_surface_source.csv")
    model = read_speed_model(data / "earth-models/ak135.tvel")
    found = traveltime.invert(picks.distance, picks.time, radius=picks.radius)
    depth = np.arange(800, 2601, 10)
    true = np.interp(depth, model.depth, model.velocity)
    assert_allclose(np.interp(depth, found.depth, found.velocity), true, rtol=0.005)
    assert found.waveguide_speed.size == 0


@pytest.mark.parametrize(
    ("x", "time", "options", "message"),
    [
        ([1, 2, 3], [1, 2, 3], {}, "4 or more"),
        ([1, 2, 3, 4], [1, 2, 3], {}, "4 distances but 3"),
        ([1, 2, 3, 4], [-1, -2, -3, -4], {}, "positive"),
        ([1, 2, 3, 4], [4, 3, 2, 1], {}, "stop rising"),
        ([1, 2, 3, 4], [1, 2, 3, 4], {"sigma": 0}, "sigma"),
        ([1, 2, 3, 400], [1, 2, 3, 4], {"radius": 6371}, "degrees"),
    ],
)
def test_bad_picks(x, time, options, message):
    with pytest.raises(InputError, match=message):
        traveltime.invert(x, time, **options)
