"""Precritical reflections and receivers in a well."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose, assert_array_equal

from jaxinv import InputError, io, traveltime
from jaxinv.traveltime import Kind
from tests.traveltime.references import padded
from tests.traveltime.test_rays import random_model

pytestmark = pytest.mark.filterwarnings("ignore:No ray (arrives|exists)")
POINTS, WEIGHTS = leggauss(48)


def listed(depth, velocity, distance, source, receiver, radius=None):
    """All arrivals, in shapes for which the tests share their compiled code."""
    model = padded(depth, velocity, 16 if radius is None else 192)
    ends = {"source_depth": source, "receiver_depth": [receiver, 0]}
    options = {"radius": radius, "count": 16, "reflections": True, "diffracted": True}
    found = traveltime.arrivals(*model, distance, **ends, **options)
    return traveltime.Rays(*(values[0] for values in vars(found).values()))


def only(found, kind, depth=None):
    """The time of one phase at each distance, or NaN. No phase may be listed twice."""
    own = (found.kind == kind) & (depth is None or found.turning_depth == depth)
    assert own.sum(-1).max() <= 1
    return np.fmin.reduce(np.where(own, found.time, np.nan), axis=-1)


def samples(depth, velocity, top, bottom, radius):
    """Nodes of quadrature from `top` to `bottom`: weights, greatest slowness, and r / R."""
    z = np.unique(np.clip(depth, top, bottom))
    angle = np.pi * (POINTS[:, None] + 1) / 2  # removes a root at either end of a layer
    at = (z[:-1] + (1 - np.cos(angle)) / 2 * np.diff(z)).ravel()
    rho = 1 - at / (radius or np.inf)
    weights = np.pi / 4 * np.sin(angle) * WEIGHTS[:, None] * np.diff(z)
    return weights.ravel() / rho, rho / np.interp(at, depth, velocity)


def path(depth, velocity, ends, turn, radius):
    """The samples of the two legs from the `ends` to the depth `turn`."""
    return np.hstack([samples(depth, velocity, *sorted([end, turn]), radius) for end in ends])


def fermat(depth, velocity, ends, distance, radius):
    """The least time of any path: the least, over the depth that it visits, of the greatest p X + τ(p)."""
    best = np.full(distance.size, np.inf)
    near = ends[:, None] + np.geomspace(0.05, 100, 40) * np.array([[-1], [1]])[:, None]
    for turn in np.r_[ends, depth - 1e-9, depth + 1e-9, near.ravel()].clip(0, depth[-1]):
        weights, limit = path(depth, velocity, ends, turn, radius)
        here = (1 - turn / (radius or np.inf)) / np.interp(turn, depth, velocity)
        p = limit.min(initial=here) * np.sin(np.linspace(0, np.pi / 2, 100))
        tau = np.sqrt(limit**2 - p[:, None] ** 2) @ weights
        best = np.minimum(best, (p * distance[:, None] + tau).max(1))
    return best


@pytest.mark.parametrize("lower", [8, 4, 0])
@pytest.mark.parametrize(("source", "receiver"), [(0, 0), (12, 0), (5, 30), (20, 20)])
def test_two_layers_match_the_closed_forms(lower, source, receiver):
    """With both ends at the surface, this is example 44.1 of Yagola and others (2014)."""
    legs, cosine = 70 - source - receiver, np.sqrt(1 - (6 / 8) ** 2)
    critical = legs * (6 / 8) / cosine
    x = np.array([0, 1e-3, 10, critical - 1e-6, critical + 1e-6, 160, 1000])
    found = listed([0, 35, 35, 35, 50], [6, 6, (6 + lower) / 2, lower, lower], x, source, receiver)
    assert_allclose(only(found, Kind.DIRECT), np.hypot(x, source - receiver) / 6, rtol=1e-7, atol=1e-7)
    assert_allclose(only(found, Kind.REFLECTED, 35), np.hypot(x, legs) / 6, rtol=1e-9)
    slowness = np.where(found.kind == Kind.REFLECTED, found.slowness, 0).sum(1)
    assert_allclose(slowness, x / np.hypot(x, legs) / 6, atol=1e-8)
    head = np.where((x > critical) & (lower == 8), x / 8 + legs * cosine / 6, np.nan)
    assert_allclose(only(found, Kind.HEAD), head, rtol=1e-9)


@pytest.mark.parametrize("gradient", [0.05, -0.01])
def test_a_gradient_between_two_buried_points(gradient):
    """Where speed falls with depth, the ray arches above them both."""
    x = np.linspace(0, 250, 12)
    for source, receiver in (100, 130), (130, 100), (110, 110):
        found = listed([0, 400], [5, 5 + 400 * gradient], x, source, receiver)
        product = (5 + gradient * source) * (5 + gradient * receiver)
        time = np.arccosh(1 + gradient**2 * (x**2 + (source - receiver) ** 2) / (2 * product)) / abs(gradient)
        assert_allclose(found.time[:, 0], time, atol=1e-7)
        assert (found.kind[1:, 1:] == Kind.NO_RAY).all()


@pytest.mark.parametrize("radius", [None, 300.0])
@pytest.mark.parametrize("seed", range(4))
def test_random_models_match_quadrature_and_fermat(seed, radius):
    rng = np.random.default_rng(seed)
    depth, velocity = random_model(rng)
    sheet = np.r_[False, depth[2:] == depth[:-2], False]  # of no thickness, which quadrature cannot see
    depth, velocity = np.r_[depth[~sheet], 150], np.r_[velocity[~sheet], 20]
    ends, x = rng.uniform(0, depth[-2], 2), np.geomspace(0.5, 100, 12)
    unit = 1 if radius is None else np.radians(radius)
    found = listed(depth, velocity, x / unit, *ends, radius)
    assert_array_equal(found.time, listed(depth, velocity, x / unit, *ends[::-1], radius).time)
    assert_allclose(found.time[:, 0], fermat(depth, velocity, ends, x, radius), rtol=1e-3)
    for ray in zip(*np.nonzero(np.isin(found.kind, [Kind.DIRECT, Kind.TURNING, Kind.REFLECTED]))):
        weights, limit = path(depth, velocity, ends, found.turning_depth[ray], radius)
        vertical = np.sqrt(np.maximum(limit**2 - (found.slowness[ray] / unit) ** 2, 0))
        assert_allclose(found.tau[ray], vertical @ weights, atol=1e-5)
        assert_allclose(x[ray[0]], found.slowness[ray] / unit / vertical @ weights, rtol=3e-3)
    for interface in np.unique(depth[1:][np.diff(depth) == 0]):
        between = ends.min() < interface < ends.max()
        assert np.isnan(only(found, Kind.REFLECTED, interface)[0]) == between


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("name", "wave"), [("ak135.tvel", "P"), ("prem.nd", "S")])
def test_the_earth_agrees_with_taup(data, name, wave):
    from obspy.taup import TauPyModel

    taup = TauPyModel(name.partition(".")[0])
    model = io.read_speed_model(data / "earth-models" / name, wave=wave)
    x = np.array([0, 0.3, 4, 45, 90])
    for source, receiver in (0, 0), (300, 10):
        found = listed(model.depth, model.velocity, x, source, receiver, model.radius)
        theirs = functools.partial(taup.get_travel_times, source, receiver_depth_in_km=receiver)
        phases = {f"{wave}c{wave}": taup.model.cmb_depth, f"{wave}vm{wave}": taup.model.moho_depth}
        for phase, interface in phases.items():
            times = [min((ray.time for ray in theirs(d, [phase])), default=np.nan) for d in x]
            assert_allclose(only(found, Kind.REFLECTED, interface), times, atol=0.02, err_msg=phase)
        first = [theirs(d, [wave, wave.lower()])[0].time for d in x[1:]]
        assert_allclose(found.time[1:, 0], first, atol=0.02)


def test_the_command_lists_every_arrival_down_a_well(cli, tmp_path):
    (tmp_path / "model.csv").write_text("depth_km,vp_km_s\n0,2\n3,2\n3,4\n5,4\n5,3\n6,3\n")
    options = "--reflections", "--diffracted", "--receiver-depth", "2,4", "--source-depth", 1
    assert cli("traveltime", "forward", tmp_path / "model.csv", *options, "-o", tmp_path / "out").code == 0
    table = pd.read_csv(tmp_path / "out/arrivals.csv")
    assert table.kind.tolist() == ["direct", "reflected", "reflected", "direct", "reflected"]
    expected = [[2, 0.5, 2], [2, 1.5, 3], [2, 2.5, 5], [4, 1.25, 4], [4, 1.75, 5]]
    assert_allclose(table[["receiver_depth_km", "time_s", "turning_depth_km"]], expected)


def test_a_well_is_saved_with_a_row_for_each_depth_and_distance(tmp_path):
    options = {"source_depth": 0, "receiver_depth": [3, 7.5], "reflections": True, "diffracted": True}
    traveltime.forward(io.SpeedModel([0, 40], [5, 5]), [0, 4], **options).save(tmp_path / "well.nc")
    loaded = traveltime.load(tmp_path / "well.nc")
    assert loaded.receiver_depth.tolist() == [3, 3, 7.5, 7.5]
    assert_allclose(loaded.arrivals.time, [[0.6], [1], [1.5], [1.7]])


def test_a_well_under_a_surface_source():
    found = traveltime.arrivals([0, 40], [5, 5], [0, 4], receiver_depth=3, count=4)
    assert_allclose(found.time[:, 0], [0.6, 1])


def test_bad_receivers():
    for options, message in [
        ({"receiver_depth": [1, 11]}, "receiver must lie within the model"),
        ({"receiver_depth": np.nan}, "receiver_depth holds 1 NaN"),
        ({"receiver_depth": [1, 2], "source_depth": [1, 2, 3]}, r"receiver_depth \(2,\) do not broadcast"),
    ]:
        with pytest.raises(InputError, match=message):
            traveltime.arrivals([0, 10], [5, 6], 1, **options)
