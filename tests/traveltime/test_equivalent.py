"""Equivalent models have the travel times of the model that they came from."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, traveltime
from jaxinv.io import SpeedModel
from jaxinv.traveltime import equivalent
from tests.traveltime.references import NOTCH, STEP, TWO, fan, padded

JUMP = [0, 10, 10, 15, 15, 30, 30, 60], [5, 6, 5.4, 5.4, 6.5, 7, 8, 9]
PLATEAU = [0, 10, 12, 14, 17, 19, 21, 24, 90], [5, 6, 5, 6, 6, 5.5, 6, 6, 9]
PLANET = [0, 40, 40, 2900, 2900, 5100, 5100, 6371], [6, 6.5, 8, 13.7, 8, 10.3, 11, 11.3]


def slownesses(model, radius, count):
    """Rays from the surface to nearly the bottom of the model, or to a quarter of the radius."""
    z, v = np.array(model)
    fastest = (v / np.maximum(1 - z / (radius or np.inf), 0.25)).max()
    return (np.radians(radius) if radius else 1) / np.geomspace(1.003 * v[0], 0.997 * fastest, count)


def tau(model, p, radius=None):
    distance, time, _ = fan(*model, p, radius)
    return time - p * distance


@pytest.mark.parametrize(
    ("model", "radius"),
    [(NOTCH, None), (JUMP, None), (PLATEAU, None), (TWO, None), (TWO, 1500), (PLANET, 6371)],
)
def test_random_measures_keep_tau(model, radius):
    rng, p = np.random.default_rng(3), slownesses(model, radius, 12)
    guides, expected, kept = traveltime.waveguides(*model, radius=radius), tau(model, p, radius), 0
    for _ in range(8):
        typical = [guide.a @ guide.s for guide in guides]
        measure = [(rng.dirichlet(np.ones(3)), s * np.exp(rng.normal(0.3, 1, 3))) for s in typical]
        try:
            profile = equivalent(*model, measure=measure, radius=radius)
        except InputError as error:
            assert "g exceeds M" in str(error)
            continue
        kept += 1
        assert_allclose(tau(profile, p, radius), expected, rtol=1e-6)
        for new, (a, s) in zip(traveltime.waveguides(*profile, radius=radius), measure, strict=True):
            assert_allclose(new.a @ np.log(new.s), a @ np.log(s), atol=1e-8)
    assert kept >= 3


def test_first_arrivals_agree():
    other = equivalent(*TWO, layers=[([1, 2], [3, 5.3]), ([1], [5])])
    both = np.stack([padded(*model, 4096) for model in (TWO, other)], 1)
    with pytest.warns(match="no ray|NaN|shadow"):
        first = traveltime.arrivals(*both, np.linspace(5, 500, 34))
    shadow = np.isnan(first.time[0])
    assert 0 < shadow.sum() < 10
    assert_allclose(first.time[1, ~shadow], first.time[0, ~shadow], rtol=1e-6)
    # Into a shadow, the sharp floor of a waveguide sends only a head wave with the speed on top of it.
    assert set((1 / first.slowness[1, shadow]).round(4)) == {6, 7}


def test_the_limit_of_one_layer_in_closed_form():
    """Under a uniform waveguide M(0) = 1 / s, so its own layer is the fastest single one that fits."""
    own = (6 / 5.4) ** 2 - 1
    z, v = equivalent(*STEP, measure=([1, 0], [own, np.nan]))
    assert_allclose([z[:5], v[:5]], np.array(STEP)[:, :5])
    assert_allclose(v[5:], 6 + (z[5:] - 15) / 10)
    with pytest.raises(InputError, match="g exceeds M"):
        equivalent(*STEP, measure=([1], [own * (1 - 1e-4)]))


def test_the_message_names_the_speeds_at_which_depth_would_fall():
    (guide,) = traveltime.waveguides(*NOTCH)
    with pytest.raises(InputError, match="Under waveguide 1") as error:
        equivalent(*NOTCH, layers=([1], [5.9]))
    u = np.linspace(6 + 1e-9, 6.3, 3001)
    root_t, s = np.sqrt(1 - (6 / u) ** 2)[:, None], (6 / 5.9) ** 2 - 1
    old = np.arctan(np.sqrt(guide.s) / root_t) @ (guide.a / np.sqrt(guide.s))
    depth = 20 * u + 2 / np.pi * guide.length * (np.arctan(np.sqrt(s) / root_t[:, 0]) / np.sqrt(s) - old)
    falling = u[:-1][np.diff(depth) < 0]
    named = re.search(r"from ([\d.]+) to ([\d.]+),", str(error.value)).groups()
    assert_allclose(np.array(named, float), falling[[0, -1]], atol=2e-3)


def test_waveguides_are_tested_together():
    """With a jump under the lower waveguide, it can be faster only if the upper one is slower."""
    model = [0, 10, 10, 20, 20, 22, 22, 23, 23, 24, 24, 60], [5, 6, 5, 5, 6, 6.1, 5.8, 5.8, 3, 3, 7, 9]
    lower = [1], [4.8]
    with pytest.raises(InputError, match="Under waveguide 2"):
        equivalent(*model, layers=[None, lower])
    p = slownesses(model, None, 12)
    assert_allclose(tau(equivalent(*model, layers=[([1], [3]), lower]), p), tau(model, p), rtol=1e-6)


@pytest.mark.parametrize("radius", [None, 1500])
def test_a_kept_waveguide_and_a_fluid_base_move_as_they_are(radius):
    model = [*TWO[0], 200, 300], [*TWO[1], 0, 0]
    z, v = equivalent(SpeedModel(*np.array(model, float), radius), layers=[([1], [3]), None])
    p = slownesses(TWO, radius, 12)
    assert_allclose(tau((z[:-2], v[:-2]), p, radius), tau(TWO, p, radius), rtol=1e-6)
    assert v[-2:].tolist() == [0, 0] and z[-3] == pytest.approx(z[-2]) and z[-2] < 200
    assert (np.diff(v[:-2]) < -0.1).sum() == 2 and np.isclose(v, 6, atol=0.02)[z > 20].sum() == 1


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (NOTCH, {}, "either measure"),
        (([0, 10], [5, 6]), {"measure": ([1], [1])}, "no waveguide"),
        (NOTCH, {"measure": ([0.5, 0.4], [1, 2])}, "add up to 0.9"),
        (NOTCH, {"measure": ([1], [0])}, "must be positive"),
        (NOTCH, {"measure": ([1.5, -0.5], [1, 2])}, "^a "),
        (NOTCH, {"measure": ([1], [1, 2])}, "lists of one length"),
        (NOTCH, {"layers": ([1], [6.5])}, "below 6"),
        (NOTCH, {"layers": ([1], [np.nan])}, "speed"),
        (NOTCH, {"layers": ([0], [5])}, "empty"),
        (TWO, {"layers": ([1, 1], [4, 5])}, "each of the 2 waveguides"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(InputError, match=message):
        equivalent(*model, **options)
