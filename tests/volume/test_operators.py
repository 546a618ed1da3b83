import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, bodies
from jaxinv.volume import Mesh, below, design_mesh, operator

MESH = Mesh(5e5 + 50.0 * np.arange(7), 7e6 + 40.0 * np.arange(6), np.array([-200.0, -110, -50, -20, 0]))
ACTIVE = below(MESH, ([5e5, 5e5 + 300, 5e5, 5e5 + 300], [7e6, 7e6, 7e6 + 200, 7e6 + 200], [0, -45, 0, -45]))
# A grid with holes that is wider than the mesh, and one station off it, inside a cell.
GRID = np.array(np.meshgrid(5e5 - 60 + 50 * np.arange(9), 7e6 + 40 * np.arange(4), 15.0)).reshape(3, -1)
POINTS = np.column_stack([GRID[:, np.arange(36) % 5 > 0], [5e5 + 70, 7e6 + 90, -70]])
MODEL = np.random.default_rng(0).normal(size=MESH.shape)
DATA = np.random.default_rng(1).normal(size=POINTS.shape[1])
INDUCING = (50_000, 60, -25)


def close(found, expected, rtol=1e-10):
    np.testing.assert_allclose(found, expected, atol=rtol * np.abs(expected).max(), equal_nan=False)


def test_cells_over_the_ground_are_inactive():
    assert ACTIVE.sum(axis=0).tolist() == [[4, 3, 3, 3, 3, 2]] * 5


@pytest.mark.parametrize("field", ["g_z", "total"])
def test_three_operators_match_a_sum_of_prisms(field):
    inducing, model = INDUCING if field == "total" else None, MODEL * ACTIVE
    if inducing:
        vectors = bodies.magnetize(model, inducing=inducing)
        expected = bodies.prism_magnetic(POINTS, MESH.prisms, vectors, field=field, direction=inducing[1:])
    else:
        expected = bodies.prism_gravity(POINTS, MESH.prisms, model)
    options = {"field": field, "inducing": inducing, "active": ACTIVE}
    matrix = operator(MESH, POINTS, **options).matrix * ACTIVE.ravel()
    for method in ("stored", "matrix-free", "fft"):
        built = operator(MESH, POINTS, method=method, **options)
        close(built.forward(MODEL), expected)
        close(built.adjoint(DATA).ravel(), DATA @ matrix)
        if not inducing:
            close(built.sensitivity(DATA).ravel(), np.linalg.norm(DATA[:, None] * matrix, axis=0))


@pytest.mark.parametrize("method", ["stored", "matrix-free", "fft"])
@pytest.mark.slow
def test_operators_are_traceable_in_float32(method):
    built = operator(MESH, POINTS, method=method, active=ACTIVE)
    score = jax.value_and_grad(lambda model, built: (built.forward(model) * DATA).sum())
    batched, models = jax.jit(jax.vmap(score, (0, None))), jnp.asarray([MODEL, 2 * MODEL])
    values, slopes = batched(models, built)
    assert slopes.dtype == np.float32
    close(values, built.forward(MODEL) @ DATA * np.array([1, 2]), 1e-4)
    close(slopes[1], built.adjoint(DATA), 1e-4)
    jax.export.export(batched, platforms=["cuda"])(models, built)


@pytest.mark.parametrize(("field", "inducing"), [("g_z", None), ("total", INDUCING)])
def test_float32_matrix_is_accurate_in_near_and_distant_cells(field, inducing):
    mesh = Mesh(np.cumsum(np.linspace(60, 100, 61)), 90.0 * np.arange(40), np.array([-190.0, -90, -20, 0]))
    points = np.array([[70, 2500, 4800, 9000, 1810], [10, 1700, 3500, -500, 1035], [5, 30, 1, 900, -55]])
    exact, rounded = (
        operator(mesh, points, field=field, inducing=inducing, dtype=dtype).matrix for dtype in "df"
    )
    cells = [np.broadcast_to(part, mesh.shape).ravel() for part in mesh.centres]
    distance = np.maximum(np.linalg.norm(points[..., None] - np.array(cells)[:, None], axis=0), 50)
    size = mesh.volumes.ravel() * (1e5 / (4 * np.pi) / distance**3 if inducing else 6.674e-6 / distance**2)
    assert rounded.dtype == np.float32 and (np.abs(rounded - exact) / size).max() < 5e-5


def test_matrix_free_operator_never_holds_a_matrix(x64):
    mesh = Mesh(np.arange(41.0), np.arange(41.0), np.arange(-20.0, 1))
    built = operator(mesh, np.random.default_rng(0).uniform(1, 39, (3, 5000)), method="matrix-free")
    normal = jax.jit(lambda built, model: built.adjoint(built.forward(model)))
    memory = normal.lower(built, np.zeros(mesh.shape)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 0.01 * 8 * 5000 * mesh.size


def test_operator_is_chosen_by_size_and_geometry(monkeypatch):
    assert operator(MESH, POINTS).method == "stored"
    mesh = Mesh(np.arange(51.0), np.arange(51.0), np.arange(-4.0, 1))
    grid = np.broadcast_arrays(*mesh.centres[:2], 1.0)
    assert operator(mesh, grid).method == "fft"
    monkeypatch.setenv("JAXINV_MEMORY_GB", "0.1")
    draped = (*grid[:2], 2 + np.sin(grid[0] * grid[1]))
    assert operator(mesh, draped).method == "matrix-free"
    for method, message in (("stored", "GB of memory"), ("fft", "level grids")):
        with pytest.raises(InputError, match=message):
            operator(mesh, draped, method=method)


@given(st.integers(0, 2**31), st.integers(5, 300), st.floats(1, 1e5), st.floats(0.02, 1))
def test_designed_mesh_lies_under_all_stations(seed, count, width, aspect):
    rng = np.random.default_rng(seed)
    points = rng.random((3, count)) * width * np.array([[1], [aspect], [0.05]]) + [[5e5], [7e6], [900]]
    mesh = design_mesh(points)
    for edges, values in zip(mesh.edges[:2], points):
        assert edges[0] < values.min() and values.max() < edges[-1]
    assert mesh.upward[0] < points[2].min() and mesh.size < 2e6 and below(mesh, points)[0].all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mesh([0, 1], [0, 1], [0, -1]), "increasing order"),
        (lambda: operator(MESH, POINTS, field="total"), "inducing field"),
        (lambda: operator(MESH, (5e5 + 50, 7e6 + 10, 0), field="g_zz"), "edge of a cell"),
        (lambda: operator(MESH, POINTS).forward(MODEL.T), "has the shape"),
        (lambda: below(MESH, ([0, 1, 0], [0, 0, 1], [1, 2, 3])), "do not overlap"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_masked_cells_are_air():
    model = np.ma.masked_invalid(np.where(ACTIVE, MODEL, np.nan))
    built = operator(MESH, POINTS, active=model != 0)
    np.testing.assert_array_equal(built.active, ACTIVE)
    close(operator(MESH, POINTS).forward(model), built.forward(MODEL))
