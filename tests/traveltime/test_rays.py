import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import traveltime
from jaxinv.core.errors import InputError
from jaxinv.core.status import Status
from jaxinv.io.seismic.earth import read_speed_model
from jaxinv.traveltime import Kind
from tests.traveltime.references import NOTCH, fan, first_arrivals, padded

EARTH = 6371.0

pytestmark = pytest.mark.filterwarnings("ignore:No ray (arrives|exists)")


def flat(depth, velocity, distance, **options):
    return traveltime.arrivals(depth, velocity, distance, count=4, **options)


def spherical(depth, velocity, distance, radius=EARTH, **options):
    return traveltime.arrivals(*padded(depth, velocity, 192), distance, radius=radius, **options)


def random_model(rng):
    """Gradients of both signs, and discontinuities."""
    depth = np.r_[0, np.cumsum(rng.uniform(2, 15, 9) * (rng.random(9) > [0, *[0.3] * 7, 0]))]
    return depth, 4 + np.r_[0, np.cumsum(rng.uniform([0.1, *[-0.5] * 8], 1.0))]


@pytest.mark.parametrize("radius", [None, 300.0])
@pytest.mark.parametrize("seed", range(6))
def test_rays_match_quadrature(seed, radius):
    rng = np.random.default_rng(seed)
    depth, velocity = random_model(rng)
    source = rng.uniform(0, 10) * (seed % 2)
    p = (1 if radius is None else np.radians(radius)) / rng.uniform(3.9, 1.05 * velocity.max(), 32)
    found = traveltime.rays(depth, velocity, p, radius=radius, source_depth=source)
    distance, time, bottom = fan(depth, velocity, p, radius, source)
    assert np.isfinite(time).sum() > 10
    assert_allclose([found.distance, found.time, found.turning_depth], [distance, time, bottom], rtol=1e-7)
    assert_allclose(found.tau, time - p * distance, atol=1e-7)
    assert ((found.kind == Kind.NO_RAY) == np.isnan(time)).all()


def test_a_batch_keeps_a_bad_model_apart(x64):
    depth, velocity = np.array(NOTCH, float)
    models = jax.numpy.array([velocity, velocity * np.nan, 1.1 * velocity, -velocity])
    p = np.array([0.18, 0.1])
    found = jax.jit(lambda v: traveltime.rays(depth, v, p))(models)
    assert found.status[:, 0].tolist() == [Status.OK, Status.NOT_FINITE, Status.OK, Status.INFEASIBLE]
    assert_allclose(found.time[2], fan(depth, 1.1 * velocity, p)[1], rtol=1e-8)


def test_constant_gradient():
    x = np.linspace(0, 300, 31)
    found = flat([0, 400], [5, 25], x)
    assert_allclose(found.time[:, 0], 2 / 0.05 * np.arcsinh(0.01 * x / 2), atol=1e-9)
    assert_allclose(found.turning_depth[:, 0], np.hypot(100, x / 2) - 100, atol=1e-6)
    assert (found.kind[1:, 1:] == Kind.NO_RAY).all()


@pytest.mark.parametrize("source", [0, 12, 35])
def test_a_crust_gives_direct_head_and_reflected_waves(source):
    x = np.array([10.0, 100, 160, 400])
    found = flat([0, 35, 35, 35], [6, 6, 6, 8], x, source_depth=source)
    down, cosine = 70 - source, np.sqrt(1 - (6 / 8) ** 2)
    beyond = np.where(x > down * (6 / 8) / cosine, 1, np.nan)
    expected = {
        Kind.DIRECT: np.hypot(x, source) / 6,
        Kind.HEAD: beyond * (x / 8 + down * cosine / 6),
        Kind.REFLECTED: beyond * np.hypot(x, down) / 6,
    }
    for kind, time in expected.items():
        own = np.fmin.reduce(np.where(found.kind == kind, found.time, np.nan), axis=1)
        assert_allclose(own, time, rtol=1e-9, err_msg=kind.name)


@pytest.mark.parametrize("seed", range(6))
def test_first_arrivals_are_the_envelope_of_all_rays(seed):
    rng = np.random.default_rng(seed)
    depth, velocity = random_model(rng)
    depth, velocity = np.r_[depth, 400], np.r_[velocity, 20]
    x = rng.uniform(1, 400, 200)
    assert_allclose(flat(depth, velocity, x).time[:, 0], first_arrivals(depth, velocity, x), atol=1e-4)


def test_a_triplication_has_three_arrivals():
    depth, velocity = [0, 30, 36, 300], [5, 6, 8, 12]
    found = flat(depth, velocity, 120.0)
    assert found.kind.tolist() == [Kind.TURNING] * 3 + [Kind.NO_RAY]
    distance, time, _ = fan(depth, velocity, found.slowness[:3])
    assert_allclose([distance, time], [[120] * 3, found.time[:3]], rtol=1e-7)
    assert (np.diff(found.time[:3]) > 0.01).all()


def test_a_shadow_has_no_ray():
    found = flat(*NOTCH, [60, 80, 200])
    assert found.kind[:, 0].tolist() == [Kind.TURNING, Kind.NO_RAY, Kind.TURNING]
    assert found.status[1, 0] == Status.NO_ROOT and np.isnan(found.time[1, 0])


@pytest.mark.slow
def test_a_homogeneous_sphere_gives_chords():
    angle = np.array([0, 0.01, 30, 120, 179.9, 180])
    for source in 0, 700:
        chord = np.abs(EARTH * np.exp(1j * np.radians(angle)) - (EARTH - source))
        assert_allclose(spherical([0, EARTH], [8, 8], angle, source_depth=source).time, chord / 8, atol=1e-4)


def test_a_fluid_ends_the_shear_waves():
    found = spherical([0, EARTH / 2, EARTH / 2, EARTH], [4, 4, 0, 0], [119, 121])
    assert found.kind.tolist() == [Kind.TURNING, Kind.NO_RAY]
    assert_allclose(found.time[0], 2 * EARTH * np.sin(np.radians(59.5)) / 4)


@pytest.mark.parametrize("wave", ["P", "S"])
def test_the_published_ak135_table(data, wave):
    model = read_speed_model(data / "earth-models/ak135.tvel", wave=wave)
    table = np.loadtxt(data / f"earth-models/ak135_{wave}_surface_source.csv", delimiter=",", skiprows=1)[:99]
    assert_allclose(spherical(model.depth, model.velocity, table[:, 0]).time, table[:, 1], atol=0.1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["ak135.tvel", "prem.nd"])
@pytest.mark.parametrize("wave", ["P", "S"])
def test_times_agree_with_taup(data, name, wave):
    from obspy.taup import TauPyModel

    taup = TauPyModel(name.partition(".")[0])
    model = read_speed_model(data / "earth-models" / name, wave=wave)
    phases = [wave, wave.lower(), f"{wave}n", *(["PKP", "PKIKP"] if wave == "P" else [])]
    x = np.array([1, 8, 15, 18, 22, 27, 45, 70, 92, *([130, 150, 175] if wave == "P" else [])])
    for source in 0, 35, 500:
        theirs = [taup.get_travel_times(source, d, phases, ray_param_tol=1e-3)[0].time for d in x]
        assert_allclose(
            spherical(model.depth, model.velocity, x, source_depth=source).time, theirs, atol=0.02
        )


def test_herglotz_wiechert_recovers_a_gradient():
    x = np.linspace(0, 300, 120)
    depth = traveltime.herglotz_wiechert(0.2 / np.hypot(1, x / 200), x)
    assert_allclose(depth, np.hypot(100, x / 2) - 100, atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 10, 5], [5, 6, 7], 1), {}, "must not decrease"),
        (([0, 10], [5, 6, 7], 1), {}, "same two or more nodes"),
        (([0, 10], [5, np.nan], 1), {}, "NaN"),
        (([0, 10], [0, 6], 1), {}, "sea floor"),
        (([0, 10], [5, 6], -1), {}, "negative"),
        (([0, 10], [5, 6], 1), {"source_depth": 11}, "within the model"),
        (([0, 10], [5, 6], 1), {"radius": 5}, "beyond the radius"),
        (([0, 10], [5, 6], 500), {"radius": EARTH}, "degrees"),
        (([0, 10], [5, 6], 1), {"count": 0}, "count"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(InputError, match=message):
        traveltime.arrivals(*arguments, **options)
