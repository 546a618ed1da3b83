"""Every shape and field against quadrature. The kernels run eagerly, which saves a hundred compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv.bodies._shapes import SHAPES
from jaxinv.bodies.components import field_at

pytestmark = pytest.mark.usefixtures("x64")

G = 6.6743e-11
FIELDS = ("potential", "g_e", "g_n", "g_z", "g_ee", "g_nn", "g_zz", "g_en", "g_ez", "g_nz")
BODIES = {
    "point": [10, -20, -60],
    "sphere": [10, -20, -60, 25],
    "prism": [-30, 20, -10, 40, -90, -35],
    "rod": [-30, 10, -50, 40, -25, -70],
    "vertical_rod": [10, -20, -110, -40],
    "vertical_cylinder": [10, -20, -110, -40, 25],
    "infinite_rod": [10, -20, -60, 30],
    "horizontal_cylinder": [10, -20, -60, 25, 30],
    "strip": [10, -20, -60, 70, 30],
    "half_plane": [10, -20, -60, 30],
    "thin_sheet": [10, -20, -40, 70, 55, 30],
    "thick_sheet": [10, -20, -100, -40, 30, 115, 30],
}
ENDLESS = {
    "vertical_rod": [10, -20, -np.inf, -40],
    "vertical_cylinder": [10, -20, -np.inf, -40, 25],
    "thin_sheet": [10, -20, -40, np.inf, 55, 30],
    "thick_sheet": [10, -20, -np.inf, -40, 30, 115, 30],
}
# Over the axis, over a rim, beside the bodies, and far from them.
POINTS = np.array(
    [[10, -20, 0], [35, -20, 5], [-40, 70, 12], [-110, 30, -70], [150, -90, 3], [4e3, 9e3, 50]]
).T
COUNT = POINTS.shape[1]


def evaluate(shape, field, points, body, weight=(1.0,)):
    def full(values):
        return [jnp.zeros(COUNT) + value for value in values]

    return field_at(SHAPES[shape], field, full(points), full(body), full(weight), None)


def rule(low, high, count=40):
    if np.isinf(high - low):
        t, weights = rule(0, 1, 300)
        start, sign = (low, 1) if np.isinf(high) else (high, -1)
        return start + sign * 300 * t / (1 - t), 300 * weights / (1 - t) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def product(*limits):
    nodes, weights = zip(*(rule(*pair) for pair in limits))
    return *np.array(np.meshgrid(*nodes)).reshape(len(limits), -1), np.prod(np.meshgrid(*weights), 0).ravel()


def cloud(shape, body):
    """Places and masses that stand for a body: points, or lines along the strike."""
    x, y, z = body[:3]
    if shape == "prism":
        *place, mass = product(body[:2], body[2:4], body[4:])
    elif shape == "point":
        place, mass = (x, y, z), np.ones(1)
    elif shape == "sphere":
        r, cos, turn, mass = product((0, body[3]), (-1, 1), (0, 2 * np.pi))
        flat = r * np.sqrt(1 - cos**2)
        place, mass = (x + flat * np.cos(turn), y + flat * np.sin(turn), z + r * cos), mass * r**2
    elif shape == "rod":
        (t, mass), along = rule(0, 1), np.subtract(body[3:], body[:3])
        place, mass = (body[:3] + t[:, None] * along).T, mass * np.linalg.norm(along)
    elif shape == "vertical_rod":
        up, mass = rule(*body[2:])
        place = x, y, up
    elif shape == "vertical_cylinder":
        r, turn, up, mass = product((0, body[4], 16), (0, 2 * np.pi), body[2:4])
        place, mass = (x + r * np.cos(turn), y + r * np.sin(turn), up), mass * r
    else:
        right, up, mass = section(shape, body)
        place = x + right * np.cos(np.radians(body[-1])), y - right * np.sin(np.radians(body[-1])), up
    return np.array(np.broadcast_arrays(*place, mass)[:3]), mass


def section(shape, body):
    z, dip = body[2], np.radians(body[-2])
    if shape == "infinite_rod":
        return 0, z, np.ones(1)
    if shape == "horizontal_cylinder":
        r, turn, mass = product((0, body[3]), (0, 2 * np.pi))
        return r * np.cos(turn), z + r * np.sin(turn), mass * r
    if shape == "thick_sheet":
        right, up, mass = product((-body[4] / 2, body[4] / 2), body[2:4])
        return right + (body[3] - up) / np.tan(dip), up, mass
    if shape == "thin_sheet":
        down, mass = rule(0, body[3])
        return down * np.cos(dip), z - down * np.sin(dip), mass
    right, mass = rule(-body[3] / 2, body[3] / 2) if shape == "strip" else rule(0, np.inf)
    return right, z, mass


def quadrature(shape, body, points=POINTS):
    """The potential over G, its gradient and its Hessian, with z up."""
    places, mass = cloud(shape, body)
    rays, across, power = places[:, None] - points[..., None], np.eye(3), 3
    if endless := "strike" in SHAPES[shape].columns:
        strike = np.array([np.sin(np.radians(body[-1])), np.cos(np.radians(body[-1])), 0])
        across, power, mass = across - np.outer(strike, strike), 2, 2 * mass
        rays = np.tensordot(across, rays, 1)
    r = np.linalg.norm(rays, axis=0)
    pull = mass / r**power
    hessian = power * np.einsum("ipn,jpn->ijp", rays * pull / r**2, rays) - across[..., None] * pull.sum(1)
    return (-np.log(r) if endless else 1 / r) @ mass, (rays * pull).sum(-1), hessian


def assert_matches(shape, body, fields, points=POINTS, rtol=1e-9):
    exact = quadrature(shape, body, points)
    for field in fields:
        axes = tuple("enz".index(letter) for letter in field[2:]) if field != "potential" else ()
        unit = G * (1, 1e5, 1e9)[len(axes)] * (-1) ** axes.count(2)
        size = np.abs(exact[len(axes)]).reshape(-1, COUNT).max(axis=0)
        miss = np.abs(evaluate(shape, field, points, body) / unit - exact[len(axes)][axes]) / size
        assert miss.max() < rtol, (field, miss)
    return exact


@pytest.mark.parametrize(("shape", "body"), [*BODIES.items(), *ENDLESS.items()])
def test_fields_match_quadrature_and_obey_laplace(shape, body):
    fields = FIELDS
    if not np.isfinite(body).all() or shape == "half_plane":
        fields = FIELDS[{"half_plane": 3, "thin_sheet": 4, "thick_sheet": 4}.get(shape, 1) :]
        for field in set(FIELDS) - set(fields):
            assert np.isnan(evaluate(shape, field, POINTS, body)).all()
    hessian = assert_matches(shape, body, fields)[2]

    diagonal = np.array([evaluate(shape, field, POINTS, body) for field in FIELDS[4:7]])
    assert (np.abs(diagonal.sum(0)) <= 1e-11 * np.abs(diagonal).sum(0)).all()
    vector = np.array([1.0, -2.0, 3.0])
    expected = 100 * np.einsum("ijp,j->ip", hessian, vector)  # μ0 / 4π in nT m/A
    miss = np.array(evaluate(shape, "b", POINTS, body, vector)) - expected
    assert (np.abs(miss) < 1e-8 * np.abs(expected).max(0)).all()


def test_infinite_rod_is_the_limit_of_a_long_one():
    along = 1e9 * np.array([np.sin(np.pi / 6), np.cos(np.pi / 6), 0])
    ends = np.concatenate([[10, -20, -60] - along, [10, -20, -60] + along])
    for field in ("g_e", "g_z", "g_nz"):
        endless = evaluate("infinite_rod", field, POINTS, BODIES["infinite_rod"])
        np.testing.assert_allclose(evaluate("rod", field, POINTS, ends), endless, 1e-6, 1e-7 * endless.max())


@pytest.mark.parametrize(
    "shape", ["sphere", "prism", "vertical_cylinder", "horizontal_cylinder", "thick_sheet"]
)
def test_poisson_equation_holds_inside(shape):
    inside = [5, -5, -55]
    trace = sum(evaluate(shape, field, inside, BODIES[shape]) for field in FIELDS[4:7])
    np.testing.assert_allclose(trace, -4e9 * np.pi * G, rtol=1e-10)


@pytest.mark.parametrize(
    ("shape", "reach"),
    [("prism", 1e8), ("thick_sheet", 1e8), ("rod", 1e8), ("thin_sheet", 1e8), ("vertical_cylinder", 1e6)],
)
def test_distance_does_not_spoil_the_result(shape, reach):
    far = np.outer([0.6, -0.3, 0.7], np.geomspace(1e3, reach, COUNT))
    assert_matches(shape, BODIES[shape], ("potential", "g_e", "g_z", "g_zz", "g_en"), far, rtol=1e-8)


def slope(shape, field, points, body, direction):
    """The field, and its derivative as the body changes along `direction`."""
    return jax.jvp(lambda row: evaluate(shape, field, points, row), (jnp.array(body, float),), (direction,))


@pytest.mark.parametrize("shape", BODIES)
@pytest.mark.slow
def test_derivatives_in_geometry_match_differences(shape):
    body = np.array(BODIES[shape], float)
    direction = np.random.default_rng(0).normal(size=len(body))
    for field in ("g_z", "g_ez"):
        above, below = (evaluate(shape, field, POINTS, body + step * direction) for step in (1e-3, -1e-3))
        found = slope(shape, field, POINTS, body, direction)[1]
        np.testing.assert_allclose(found, (above - below) / 2e-3, 1e-5, 1e-8 * np.abs(found).max())


# Over a corner, over an edge, and on the lines through edges along each axis.
ALIGNED = np.array(
    [[-30, -10, 0], [20, 5, 0], [20, 40, -150], [70, 40, -35], [-30, -60, -90], [60, 0, -35]]
).T


@pytest.mark.parametrize("field", ["potential", "g_e", "g_z", "g_nn", "g_zz", "g_en", "g_ez"])
def test_prism_is_smooth_in_line_with_its_edges(field):
    assert_matches("prism", BODIES["prism"], [field], ALIGNED.astype(float))
    direction = np.array([0.3, -1.1, 0.7, 0.2, -0.9, 0.5])
    on, beside = (slope("prism", field, ALIGNED + off, BODIES["prism"], direction)[1] for off in (0, 1e-7))
    np.testing.assert_allclose(on, beside, atol=1e-7 * np.abs(beside).max(), equal_nan=False)


def test_on_a_prism_only_gradients_at_edges_are_singular():
    # A corner, edges along each axis, the top and a side; then the same from just outside.
    on = np.array([[20, 40, -35], [0, 40, -35], [20, 0, -35], [20, 40, -60], [0, 0, -35], [20, 0, -60]]).T
    singular = {"potential": [], "g_e": [], "g_z": [], "g_zz": [0, 1, 2], "g_en": [0, 3], "g_ee": [0, 2, 3]}
    for field, where in singular.items():
        found, near = (np.array(evaluate("prism", field, on + off, BODIES["prism"])) for off in (0, 1e-8))
        assert np.flatnonzero(np.isnan(found)).tolist() == where
        assert np.nanmax(np.abs(found - near)) < 1e-7 * np.nanmax(np.abs(found))
