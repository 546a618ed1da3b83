import numpy as np
import pytest

from jaxinv.fields import Parameters, fit
from tests.fields.surveys import error, gravity, interior, magnetic, noisy, rms, stations

AT, POINTS = stations(2000), interior(200)


@pytest.fixture(scope="module")
def model():
    return fit(AT, noisy(gravity(AT))[0], kind="gravity")


def difference(function, axis, points=POINTS, step=1.0):
    ahead, behind = ([p + sign * step * (i == axis) for i, p in enumerate(points)] for sign in (1, -1))
    return (function(ahead) - function(behind)) / (2 * step)


@pytest.mark.parametrize("height", [-100, 600])
def test_continuation(model, height):
    assert error(model.predict(interior(height)), gravity(interior(height))) < 0.01


@pytest.mark.parametrize("name", ["g_e", "g_n", "g_ee", "g_nn", "g_zz", "g_en", "g_ez", "g_nz"])
@pytest.mark.slow
def test_components_and_tensor(model, name):
    assert error(model.predict(POINTS, name), gravity(POINTS, name)) < 0.03


def test_derivatives_are_those_of_the_model_and_of_the_prisms(model):
    found = [model.predict(POINTS, name) for name in ("d_east", "d_north", "d_up")]
    for axis, derivative in enumerate(found):
        assert error(derivative, difference(model.predict, axis)) < 1e-5
        assert error(derivative, difference(gravity, axis)) < 0.03
    np.testing.assert_allclose(model.predict(POINTS, "total_gradient"), np.linalg.norm(found, axis=0))
    assert model.predict((5100, 5400, 200), "tilt") > 60  # over the dense prism


def test_gravity_is_the_downward_derivative_of_the_potential(model):
    slope = difference(lambda points: model.predict(points, "potential"), 2)
    assert error(-1e5 * slope, model.predict(POINTS)) < 1e-5


def test_standard_errors_of_a_derivative_are_of_the_right_size(model):
    misses = model.predict(POINTS, "g_zz") - gravity(POINTS, "g_zz")
    assert 0.5 < rms(misses / model.standard_error(POINTS, "g_zz")) < 2.5


@pytest.mark.slow
def test_gradients_sharpen_a_sparse_survey():
    at = stations(250)
    values, gradient = noisy(gravity(at), 0.03)[0], noisy(gravity(at, "g_zz"), seed=2)[0]
    values[::2] = np.nan
    alone = fit([axis[1::2] for axis in at], values[1::2])
    joint = fit(at, values, gradients={"g_zz": gradient})
    assert error(joint.predict(POINTS), gravity(POINTS)) < 0.6 * error(alone.predict(POINTS), gravity(POINTS))
    assert joint.parameters.noise.shape == (2,) and joint.residuals().residual.size == 375


@pytest.mark.filterwarnings("ignore:At so low")
@pytest.mark.parametrize(
    ("direction", "sources", "limit"),
    [((60, 20), None, 0.03), ((15, -10), None, 0.1), ((-50, 5), (-35, 70), 0.03)],
)
def test_reduction_to_the_pole(direction, sources, limit):
    model = fit(AT, noisy(magnetic(AT, direction, sources))[0], direction=direction, magnetization=sources)
    assert error(model.predict(POINTS, "rtp"), magnetic(POINTS, (90, 0))) < limit


@pytest.mark.slow
def test_magnetic_components_and_pseudo_gravity():
    parameters = Parameters([700, 2500], [[10, 10], [5, 1]], 0.3)
    model = fit(AT, magnetic(AT, (60, 20)), parameters=parameters, direction=(60, 20))
    for name in ("b_e", "b_n", "b_u"):
        assert error(model.predict(POINTS, name), magnetic(POINTS, (60, 20), field=name)) < 0.01
    slope = difference(lambda points: model.predict(points, "pseudo_gravity"), 2)
    poisson = 6.6743e-11 * 100 / 1e-7 * 1e-9 * 1e5  # mGal/m for each nT, at 100 kg/m³ for each A/m
    assert error(-slope / poisson, model.predict(POINTS, "rtp")) < 1e-4


@pytest.mark.filterwarnings("ignore:At so low")
@pytest.mark.slow
def test_reduction_is_stable_at_the_equator():
    model = fit(AT, noisy(magnetic(AT, (0, 0)))[0], direction=(0, 0))
    assert error(model.predict(POINTS, "rtp"), magnetic(POINTS, (90, 0))) < 0.2
