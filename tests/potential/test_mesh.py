import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import _dense_potential
from bench._planets import Masses, buried, elongated, error, scattered
from jaxinv import InputError
from jaxinv.potential import neumann, recover, surface
from jaxinv.potential._mesh.shape import Mesh

MASSES = buried(0.55, (2, 1, 1), 0.1)
BODY = {"gm": 1, "omega": MASSES.omega}
VERTICES, FACES = elongated(796)
GRAVITY = MASSES.modulus(VERTICES)
TRUE = MASSES.disturbing(VERTICES)[0]


@pytest.fixture(scope="module")
def result():
    return recover(VERTICES, GRAVITY, faces=FACES, **BODY)


@pytest.fixture(scope="module")
def fine():
    vertices, faces = elongated(4 * 796)
    return vertices, recover(vertices, MASSES.modulus(vertices), faces=faces, **BODY)


@pytest.mark.slow
def test_convergence_is_of_second_order(result, fine):
    vertices, found = fine
    coarse = error(result.disturbing_potential(VERTICES), TRUE)
    finer = error(found.disturbing_potential(vertices), MASSES.disturbing(vertices)[0])
    assert finer < 0.01 and coarse / finer > 3.4
    assert found.newton_steps > 0


def test_matches_a_dense_solve_in_numpy(result):
    expected = _dense_potential.recover(VERTICES, FACES, GRAVITY, MASSES.normal, 1e-8)
    assert error(result.disturbing_potential(VERTICES), expected) < 1e-5


@pytest.mark.parametrize("height", [0, 1e-6, 0.01, 0.05, 3])
def test_field_is_accurate_close_to_the_faces_too(fine, height):
    points = scattered(32) * [2, 1, 1] * (1 + height)
    potential, gradient = MASSES.disturbing(points)
    assert error(fine[1].disturbing_potential(points), potential) < 0.02
    assert error(fine[1].gravity(points) - MASSES.normal(points), gradient) < 0.05


def test_data_on_the_faces():
    found = recover(VERTICES, MASSES.modulus(VERTICES[FACES].mean(1)), faces=FACES, **BODY)
    assert error(found.disturbing_potential(VERTICES), TRUE) < 0.03


def test_loose_triangles_in_any_winding_are_the_same_body(result):
    loose = FACES[:, ::-1].ravel()
    found = recover(VERTICES[loose], GRAVITY[loose], faces=np.arange(loose.size).reshape(-1, 3), **BODY)
    assert error(found.disturbing_potential(VERTICES), result.disturbing_potential(VERTICES)) < 1e-6


@pytest.mark.slow
def test_bent_body_that_is_not_star_shaped():
    def bend(points):
        angle, radius = 0.9 * points[:, 0], 1.2 + 0.5 * points[:, 1]
        return np.column_stack([radius * np.sin(angle), radius * np.cos(angle) - 1.2, 0.5 * points[:, 2]])

    along = np.array([-1.5, -1.1, -0.7, -0.35, 0.35, 0.7, 1.1, 1.5])
    masses, vertices = Masses(bend(along[:, None] * [1, 0, 0]), 0.14 * (1 - along**2 / 4)), bend(VERTICES)
    found = recover(vertices, masses.modulus(vertices), gm=1, faces=FACES)
    assert error(found.disturbing_potential(vertices), masses.disturbing(vertices)[0]) < 0.05
    assert found.gm == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_three_solvers_give_one_answer():
    layers = []
    for solver in ("direct", "splitting", "krylov"):
        ready = surface(VERTICES, faces=FACES, solver=solver)
        assert ready.solver == solver
        layer = neumann(ready, (MASSES.disturbing(VERTICES)[1] * ready.normals).sum(1), rtol=1e-11)
        layers.append(layer.potential(VERTICES))
    assert error(layers[0], TRUE) < 0.05
    assert max(error(layer, layers[0]) for layer in layers[1:]) < 1e-9


def test_point_inside_the_body_is_named(result):
    with pytest.raises(InputError, match="1 of 2 points lie inside"):
        result.potential([[1.9, 0.9, 0], [1, 0, 0]])


@given(st.integers(20, 200), st.integers(0, 2**31))
def test_any_winding_is_turned_outwards(count, seed):
    vertices, faces = elongated(count)
    turned = np.random.default_rng(seed).random((len(faces), 1)) < 0.5
    mesh = Mesh(vertices + 50, np.where(turned, faces[:, ::-1], faces))
    assert ((mesh.nodes * mesh.node_normals).sum(1) > 0).all()


def test_flat_sides_do_not_count_as_crossing():
    corners = np.array([[x, y, z] for x in (-1.0, 1) for y in (-1, 1) for z in (-1, 1)])
    sides = np.array([[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]])
    faces = np.array([[side[k - 1], side[k], 8 + i] for i, side in enumerate(sides) for k in range(4)])
    mesh = Mesh(np.vstack([corners, corners[sides].mean(1)]), faces)
    assert mesh.areas.sum() * mesh.scale**2 == pytest.approx(24)


def pierced():
    vertices = VERTICES.copy()
    vertices[200] *= -1.5
    return vertices


TWICE = np.vstack([FACES, FACES + len(VERTICES)])


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        (VERTICES, FACES[1:], "is open: 3 edges"),
        (VERTICES, np.vstack([FACES, FACES[:1]]), "more than two faces"),
        (pierced(), FACES, "intersects itself"),
        (np.vstack([VERTICES, VERTICES + [1, 0, 0]]), TWICE, "intersects itself"),
        (np.vstack([VERTICES, VERTICES / 2]), TWICE, "inside another"),
        (VERTICES, FACES + 1, "indices run from 0 to 399"),
        (VERTICES, FACES[:, :2], "three vertex indices"),
        (VERTICES + [5, 0, 0], FACES, "not inside the body"),
    ],
)
def test_bad_meshes_are_named(vertices, faces, message):
    with pytest.raises(InputError, match=message):
        recover(vertices, np.ones(len(vertices)), gm=1, faces=faces)
