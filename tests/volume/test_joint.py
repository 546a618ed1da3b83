"""Joint inversions of known bodies, their cross-gradients, and their files."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

from jaxinv import InputError, SolveError, bodies, io, volume
from jaxinv.volume.coupled._coupling import coupling_of
from tests.volume import models
from tests.volume.test_invert import MESH, POINTS

BLOCKS = np.array([[-520, -230, -200, 170, -380, -120], [180, 500, -90, 260, -430, -160]])
DENSITY, SUSCEPTIBILITY = [300, 400], [0.03, 0.05]
SPARSE = models.grid(5, 0, 600)


def surveys(density=DENSITY, susceptibility=SUSCEPTIBILITY, ground=POINTS):
    return list(models.both(BLOCKS, density, susceptibility, ground, POINTS, np.random.default_rng(0)))


def errors(fits):
    truths = (models.on_cells(MESH, BLOCKS, values) for values in (DENSITY, SUSCEPTIBILITY))
    return np.array(list(map(models.error, fits, truths)))


@pytest.mark.main
def test_joint_models_are_better_than_separate_ones():
    sets = surveys()
    result = volume.joint(sets, mesh=MESH, topography=0)
    assert (errors(result.fits) < 0.85 * errors([volume.invert(**one, mesh=MESH) for one in sets])).all()
    gravity = (
        bodies.prism_gravity(POINTS, MESH.prisms, result.density.model) + result.density.regional["level"]
    )
    assert np.mean(((gravity - sets[0]["values"]) / sets[0]["sigma"]) ** 2) == pytest.approx(1, abs=0.02)
    assert result.susceptibility.misfit == pytest.approx(1, abs=0.02)


def test_the_coupling_lends_sparse_gravity_the_shapes_of_the_magnetics():
    sets = surveys(ground=SPARSE)
    coupled, apart = (
        errors(volume.joint(sets, mesh=MESH, topography=0, coupling=one).fits) for one in (1, 0)
    )
    assert coupled[0] < 0.95 * apart[0]


@pytest.mark.parametrize("absent", [0, 1])
def test_no_false_body_appears_where_one_property_differs(absent):
    properties = np.array([DENSITY, SUSCEPTIBILITY])
    properties[absent, 1] = 0
    model = volume.joint(surveys(*properties), mesh=MESH, topography=0).fits[absent].model
    real, false = (np.abs(model * models.on_cells(MESH, [block], [1])).max() for block in BLOCKS)
    assert false < 0.05 * real


def test_each_data_set_is_fitted_to_its_own_errors_with_its_own_level():
    gravity, magnetic = surveys()
    values = bodies.prism_gravity(POINTS, BLOCKS, DENSITY, field="g_zz")
    gradient = models.noisy(POINTS, values, 0.005, np.random.default_rng(1), field="g_zz")
    gravity["values"] -= 80
    result = volume.joint([gradient, magnetic, gravity], mesh=MESH, topography=0, density=(0, 500))
    assert all(0.8 < fit.misfit < 1.02 for fit in result.fits)
    assert (
        result.fits[2].regional["level"] == pytest.approx(-80, abs=0.03) and result.density.model.min() == 0
    )
    np.testing.assert_array_equal(result.fits[0].model, result.fits[2].model)
    field = bodies.prism_gravity(POINTS, MESH.prisms, result.density.model, field="g_zz")
    np.testing.assert_allclose(result.fits[0].predicted, field + result.fits[0].regional["level"], atol=0.01)


def test_data_that_contradict_each_other_are_named():
    gravity = surveys()[0]
    with pytest.raises(SolveError, match=r"data set \d: .*contradict"):
        volume.joint([gravity, gravity | {"values": -gravity["values"]}], mesh=MESH)


def test_the_term_is_the_cross_product_and_spares_proportional_models(x64):
    random, shape = np.random.default_rng(0), (3, 4, 5)
    scales = list(random.uniform(0.5, 2, (2, *shape)))
    coupling = coupling_of(None, scales, np.ones(shape, bool), 1.0)
    model = random.normal(size=shape)
    for factor, vanishes in (-3, True), (0, True), (random.normal(size=shape), False):
        z = np.float32([model * scales[0], factor * model * scales[1]])
        assert (np.abs(coupling._slope(z, coupling.structure(z))).max() < 1e-4) == vanishes

    def cost(state):
        own, other = coupling._vectors(state), coupling.structure(z)[:, ::-1]
        return ((own[:, None] * other - own * other[:, None]) ** 2).sum() / 4

    np.testing.assert_allclose(
        coupling._slope(z, coupling.structure(z)), jax.jit(jax.grad(cost))(z), atol=1e-5
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda sets: sets[:1], {}, "two or more"),
        (lambda sets: sets[0], {}, "Give a list"),
        (lambda sets: [sets[0], POINTS], {}, "Each data set is"),
        (lambda sets: [sets[0], sets[1] | {"error": 1}], {}, "has no 'error'"),
        (lambda sets: [sets[0], sets[1] | {"sigma": -1}], {}, "Data set 2: sigma"),
        (lambda sets: [sets[0], sets[1] | {"coordinates": POINTS + 1e5}], {}, "do not overlap"),
        (lambda sets: [sets[0], sets[0]], {"susceptibility": (0, 1)}, "no data set depends"),
        (lambda sets: [sets[0], sets[0]], {"vector": True}, "needs magnetic data"),
        (lambda sets: sets, {"density": 0}, "two bounds"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        volume.joint(change(surveys()), mesh=MESH, **options)


def test_the_command_writes_both_models(cli, tmp_path):
    gravity, magnetic = surveys()
    for name, column, data in ("g.csv", "bouguer_mGal", gravity), ("<m>.csv", "tmi_nT", magnetic):
        table = dict(zip(("easting", "northing", "height"), POINTS)) | {column: data["values"]}
        pd.DataFrame(table).to_csv(tmp_path / name, index=False)
    expected = volume.joint([gravity, magnetic], mesh=MESH, topography=0)
    expected.save(tmp_path / "python")
    files, out = (tmp_path / "g.csv", tmp_path / "<m>.csv"), tmp_path / "out"
    options = (
        "--inducing",
        *models.INDUCING,
        "--mesh",
        tmp_path / "python/mesh.msh",
        "--topography",
        0,
        "-o",
        out,
    )
    refused = cli("joint", *files, *options, "--error", gravity["sigma"])
    assert refused.code == 2 and "once for each of the 2 files" in refused.err and not out.exists()
    assert cli("joint", *files, *options, "--error", gravity["sigma"], "--error", magnetic["sigma"]).code == 0
    for name in "density", "susceptibility":
        stored, model = volume.load(out / f"{name}.nc"), getattr(expected, name).model
        np.testing.assert_allclose(stored.model, model, atol=1e-3 * model.max())
        assert stored.standard_error.min() > 0
    np.testing.assert_allclose(
        io.read_ubc_model(out / "model.sus", MESH.edges, name), stored.model, atol=1e-9
    )
    assert pd.read_csv(out / "residuals.csv").groupby("field").size().to_dict() == {"g_z": 196, "total": 196}
    assert [one["name"] for one in json.loads((out / "summary.json").read_text())["surveys"]] == [
        "g.csv",
        "<m>.csv",
    ]
    assert "<m>" not in (page := (out / "report.html").read_text()) and "assumed to be induced" in page
    assert set(expected.to_xarray()) == {"density", "susceptibility"}


@pytest.mark.slow
def test_kalgoorlie_runs_from_its_two_grids(cli, data, tmp_path):
    files = [data / f"joint/kalgoorlie-{name}.nc" for name in ("gravity", "magnetic")]
    units = "--unit", f"{files[0].name}=um/s2", "--unit", f"{files[1].name}=nT"
    options = (
        "--inducing",
        58_000,
        -65,
        1,
        "--up",
        "0m",
        "--up",
        "400m",
        "--cell",
        9000,
        "--no-errors",
        "--no-report",
    )
    assert cli("joint", *files, *units, *options, "-o", tmp_path / "out").code == 0
    density, susceptibility = (
        volume.load(tmp_path / f"out/{name}.nc") for name in ("density", "susceptibility")
    )
    assert density.misfit == pytest.approx(1, abs=0.02) and susceptibility.misfit == pytest.approx(
        1, abs=0.02
    )
    assert 50 < density.model.max() < 500 and 0.005 < susceptibility.model.max() < 0.2
