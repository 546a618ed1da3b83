"""The inversion against dense solves of the same problem, a buried block, and two field surveys."""

import chex
import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxinv import InputError, JaxinvWarning, SolveError, Status, bodies
from jaxinv.io import read_points, read_survey
from jaxinv.io.meshes.ubc import read_ubc_mesh
from jaxinv.volume import Mesh, invert, operator
from jaxinv.volume.solvers._system import System
from tests.volume.models import penalty_matrix

EDGES = np.linspace(-700, 700, 15)
MESH = Mesh(EDGES, EDGES, np.array([-700.0, -550, -400, -300, -200, -100, 0]))
POINTS = np.array(np.broadcast_arrays(*MESH.centres[:2], 20.0)).reshape(3, -1)
BLOCK, DENSITY, SIGMA = [-30, 270, -260, 40, -360, -120], 500, 0.01
VALUES = bodies.prism_gravity(POINTS, BLOCK, DENSITY) + np.random.default_rng(0).normal(0, SIGMA, 196)


def run(values=VALUES, **options):
    return invert(POINTS, values, **{"sigma": SIGMA, "mesh": MESH} | options)


@pytest.fixture(scope="module")
def dense():
    """The scaled operator, and the matrix of the penalty."""
    return operator(MESH, POINTS).matrix / SIGMA, penalty_matrix(MESH, 20, 2)


def distance(found, expected):
    return np.linalg.norm(found.ravel() - expected.ravel()) / np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["stored", "matrix-free", "fft"])
def test_model_is_the_tikhonov_solution_at_the_discrepancy(dense, method):
    (A, R), reference = dense, np.random.default_rng(1).normal(0, 1, MESH.size)
    result = run(method=method, reference=reference)
    normal = A.T @ A + result.alpha * R
    expected = reference + np.linalg.solve(normal, A.T @ (VALUES / SIGMA - A @ reference))
    assert result.method == method and distance(result.model, expected) < 0.005
    assert np.mean((A @ result.model.ravel() - VALUES / SIGMA) ** 2) == pytest.approx(1, abs=0.02)


def test_bounded_model_matches_a_general_optimizer(dense):
    (A, R), result = dense, run(lower=0, upper=150)
    normal, right = A.T @ A + result.alpha * R, A.T @ VALUES / SIGMA
    best = minimize(
        lambda x: (x @ (slope := normal @ x - right) / 2 - right @ x / 2, slope),
        result.model.ravel(),
        jac=True,
        bounds=[(0, 150)] * MESH.size,
        options={"ftol": 1e-13},
    )
    assert (result.model.min(), result.model.max()) == pytest.approx((0, 150))
    assert result.misfit == pytest.approx(1, abs=0.02) and distance(result.model, best.x) < 0.02


def centre(model):
    strong = np.where(model > model.max() / 3, model * MESH.volumes, 0)
    return np.array([(strong * at).sum() for at in MESH.centres]) / strong.sum()


@pytest.mark.parametrize("options", [{"lower": 0}, {"compact": 1}, {"weighting": "sensitivity", "lower": 0}])
@pytest.mark.main
def test_buried_block_is_found_with_its_mass(options):
    result = run(**options)
    assert np.abs(centre(result.model) - [120, -110, -240]).max() < 100
    assert result.total == pytest.approx(DENSITY * 300 * 300 * 240, rel=0.1)
    assert result.misfit == pytest.approx(1, abs=0.02)


def test_compact_norm_gathers_the_model_and_weights_push_it_down():
    smooth, compact, unweighted = run().model, run(compact=10).model, run(weighting="none").model
    assert compact.max() > 1.3 * smooth.max() and (compact != 0).mean() < 0.5
    assert centre(unweighted)[2] > centre(smooth)[2] + 50


def test_fixed_alpha_repeats_a_result():
    first = run(misfit=2)
    assert first.misfit == pytest.approx(2, rel=0.02)
    assert distance(run(alpha=first.alpha).model, first.model) < 0.005


def test_air_stays_empty():
    result = run(topography=-100)
    assert not result.model[-1].any() and result.active.sum() == 5 * 14 * 14 and result.misfit < 1.02


def test_new_data_of_the_same_size_compile_nothing(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(System, "forward", jax.jit(chex.assert_max_traces(System.forward.__wrapped__, n=1)))
    assert run(VALUES).total == pytest.approx(-run(-VALUES).total)


def test_masked_cells_of_a_bound_are_free():
    assert distance(run(upper=np.ma.masked_all(MESH.shape)).model, run().model) == 0


def test_degrees_are_refused_unless_they_are_called_metres():
    degrees = (25 + POINTS[0] / 1e5, -30 + POINTS[1] / 1e5, 20 + np.arange(196.0))
    with pytest.raises(InputError, match="longitudes and latitudes.*crs='local'"):
        invert(degrees, VALUES, sigma=SIGMA, mesh=MESH)
    with pytest.raises(InputError, match="No value lies between"):
        invert(degrees, VALUES, sigma=SIGMA, mesh=MESH, crs="local", lower=10, upper=0)


def test_doubtful_arguments_are_warned_of_in_python_terms():
    with pytest.warns(JaxinvWarning, match=r"3 % of the spread\) is assumed. See sigma"):
        assert run(sigma=None).data.sigma == pytest.approx(0.03 * VALUES.std())
    with pytest.warns(JaxinvWarning, match="reference=0.3 is read as kg/m³"):
        run(reference=0.3)


def test_data_that_need_no_model_or_allow_none():
    with pytest.warns(JaxinvWarning, match="already fits"):
        result = run(sigma=10)
    assert result.status == Status.NO_ROOT and not result.model.any()
    with pytest.raises(SolveError, match="within the bounds.*misfit="):
        run(-VALUES, lower=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "sigma must be positive"),
        ({"lower": 10, "upper": 0}, "No value lies between"),
        ({"topography": -900}, "above the ground"),
        ({"reference": np.zeros(5)}, "reference has the shape"),
        ({"mesh": Mesh(EDGES + 5e5, EDGES, EDGES)}, "do not overlap"),
        ({"cell": 50}, "cannot go with mesh"),
        ({"length": -1}, "none negative"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


@pytest.mark.slow
def test_laguna_del_maule_is_a_light_body(data):
    survey, mesh = (
        read_survey(data / "gravity/LdM_grav_obs.grv"),
        Mesh(*read_ubc_mesh(data / "gravity/LdM_mesh.mesh")),
    )
    ground = read_points(data / "gravity/LdM_topo.topo.xz", target=None).coordinates
    result = invert(survey.coordinates, survey.values, sigma=survey.sigma, mesh=mesh, topography=ground)
    predicted = bodies.prism_gravity(np.array(survey.coordinates)[:, ::12], mesh.prisms, result.model)
    np.testing.assert_allclose(predicted + result.regional["level"], result.predicted[::12], atol=1e-3)
    assert result.misfit == pytest.approx(1, abs=0.02) and result.model.min() < -result.model.max()
    _, row, column = np.unravel_index(result.model.argmin(), mesh.shape)
    east, north, _ = np.array(survey.coordinates)[:, survey.values.argmin()]
    assert np.hypot(mesh.easting[column] - east, mesh.northing[row] - north) < 1500


def test_raglan_is_fitted_to_its_errors(data):
    survey, mesh = (
        read_survey(data / "magnetic/raglan_obs.mag"),
        read_ubc_mesh(data / "magnetic/raglan_mesh.msh"),
    )
    with pytest.warns(JaxinvWarning, match="17 station"):
        result = invert(
            survey.coordinates, survey.values, sigma=survey.sigma, mesh=mesh, inducing=(60_000, 83, -32)
        )
    assert np.mean(((result.predicted - survey.values) / survey.sigma) ** 2) == pytest.approx(1, abs=0.02)
