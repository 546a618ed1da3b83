"""From a file to a saved model in Python, and the guards that arrays share with the command."""

import dataclasses
import json
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, fields, io
from jaxinv.core.results import plain
from jaxinv.fields.solvers import _dense
from tests.fields.surveys import gravity, interior, magnetic, noisy, stations

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")

AT, POINTS = stations(500), interior(300)
VALUES, NOISE = noisy(gravity(AT))
FIXED = fields.Parameters(np.array([700.0, 2500]), np.array([[0.2, 0.1], [0.3, 0.05]]), NOISE)
UTM = pyproj.CRS.from_epsg(32735)


def on_map(points):
    """Far from the central meridian, where grid north differs from true north by a degree."""
    return points[0] + 25e4, points[1] + 71e5, points[2]


def in_degrees(points):
    east, north, up = on_map(points)
    return (*pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(east, north), up)


def write(path, points, **columns):
    pd.DataFrame(dict(zip(("longitude", "latitude", "height"), in_degrees(points))) | columns).to_csv(
        path, index=False
    )
    return path


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """Absolute gravity in degrees, with one dummy."""
    import boule

    values = VALUES + boule.WGS84.normal_gravity(in_degrees(AT))
    values[7] = -99999
    return write(tmp_path_factory.mktemp("survey") / "survey.csv", AT, gravity=values)


@pytest.fixture(scope="module")
def survey(file):
    with pytest.warns(JaxinvWarning, match="dropped 1 row"):
        return io.read_survey(str(file))


@pytest.fixture(scope="module")
def model(survey):
    return fields.fit(survey)


def test_python_gives_what_the_commands_give(cli, file, model, tmp_path):
    out = tmp_path / "out"
    assert cli("fit", file, "-o", out, "--no-report").code == 0
    summary, grid = json.loads((out / "summary.json").read_text()), model.grid()
    assert plain(model.describe(grid)).items() <= summary.items()
    assert list(model.warnings) == summary["warnings"] and "dropped 1 row" in model.warnings[0]
    assert (model.field_name, model.crs) == ("gravity disturbance", UTM)
    pd.testing.assert_frame_equal(
        model.tables()["residuals"], pd.read_csv(out / "residuals.csv"), check_dtype=False
    )
    io.write_grid(tmp_path / "grid.nc", grid)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "grid.nc"), xr.load_dataset(out / "grid.nc"))
    assert "32735" in grid["crs"].attrs["crs_wkt"]
    xr.testing.assert_identical(fields.load(out).to_xarray(), model.to_xarray())

    points = write(tmp_path / "points.csv", POINTS)
    assert cli("predict", out, "--at", points, "-o", tmp_path / "p.csv").code == 0
    table = model.predict_table(io.read_points(points, target=model.crs))
    np.testing.assert_allclose(
        table[["predicted", "std"]], pd.read_csv(tmp_path / "p.csv")[["predicted", "std"]]
    )
    np.testing.assert_allclose(table.predicted, model.predict(in_degrees(POINTS), crs="EPSG:4326"), atol=1e-8)
    np.testing.assert_allclose(table.predicted, gravity(POINTS), atol=5 * NOISE)
    with pytest.raises(InputError, match="target=model.frame"):
        model.predict_table(io.read_points(points, target="EPSG:32734"))


def test_a_saved_model_predicts_plots_and_reports(model, tmp_path):
    model.save(str(tmp_path / "m.nc"))
    loaded = fields.load(str(tmp_path / "m.nc"))
    for name in ("crs", "convergence", "field_name", "warnings", "summary"):
        assert getattr(loaded, name) == getattr(model, name)
    assert (
        repr(loaded) == "Model(field_name='gravity disturbance', unit='mGal', fitted_points=499, status=OK)"
    )
    np.testing.assert_array_equal(loaded.predict(on_map(POINTS)), model.predict(on_map(POINTS)))
    loaded.report(tmp_path / "r.html", facts={"Meter": "CG-6", "rms_error_on_grid": 0.25})
    page = (tmp_path / "r.html").read_text()
    assert "Meter</th><td>CG-6" in page and "on the grid (mGal)</th><td>0.25" in page
    assert "dropped 1 row" in page and "UTM zone 35S" in page and page.count("data:image/png") == 2
    titles = [axes.get_title() for axes in model.plot().axes[:4]]
    assert titles == ["Stations: gravity disturbance", "Field at 200 m", "Standard error", "Residuals"]


@pytest.mark.slow
def test_columns_and_batches_show_their_first_and_survive_a_file(tmp_path, x64):
    few, values = [axis[:40] for axis in AT], np.stack([VALUES[:40], -VALUES[:40]])
    expected = fields.fit(few, values[0], parameters=FIXED).describe()["rms_misfit"]
    batch = jax.vmap(lambda row: fields.fit(few, row, parameters=FIXED))(values)
    for several in (fields.fit(few, values.T, parameters=FIXED), batch):
        several.save(tmp_path / "m.nc")
        for shown in (several, fields.load(tmp_path / "m.nc")):
            assert "fitted_points=40, status=2 of 2 OK" in repr(shown)
            with pytest.warns(JaxinvWarning, match="2 fits.*Only the first"):
                assert shown.describe()["rms_misfit"] == pytest.approx(expected)
        with pytest.warns(JaxinvWarning, match="Only the first"):
            dots = several.plot(grid=False).axes[0].collections[0]
        assert dots.get_array().data == pytest.approx(values[0])
    with pytest.warns(JaxinvWarning, match="Only the first"):
        batch.report(tmp_path / "r.html", grid=False)
    assert "Only the first" in (tmp_path / "r.html").read_text()


def test_changing_the_residuals_leaves_the_model_alone(model):
    model.residuals().score[:] = 0
    assert model.residuals().score.any() and len(repr(model.residuals())) < 100


def test_reductions(survey):
    disturbance, bouguer = fields.reduce(survey), fields.reduce(survey, "bouguer", density=2000)
    np.testing.assert_allclose(disturbance.values, np.delete(VALUES, 7), atol=1e-6)
    np.testing.assert_allclose(
        disturbance.values - bouguer.values, 0.083872 * survey.coordinates[2], atol=1e-3
    )
    np.testing.assert_array_equal(fields.reduce(disturbance, "bouguer", density=2000).values, bouguer.values)
    assert fields.reduce(bouguer) is bouguer and "2000 kg/m³" in bouguer.notes[-1]
    assert fields.fit(fields.reduce(survey, "none"), parameters=FIXED).field_name == "absolute gravity"


@pytest.mark.slow
def test_terrain_as_a_grid(survey):
    level = dataclasses.replace(survey, coordinates=(*survey.coordinates[:2], np.full(499, 200.0)))
    axis = np.arange(-40, 41) * 1e4
    plateau = xr.DataArray(np.full((81, 81), 200.0), {"northing": axis + 71e5, "easting": axis + 25e4})
    found = fields.reduce(level, terrain=plateau)
    np.testing.assert_allclose(found.values, fields.reduce(level, "bouguer").values, atol=0.02)
    assert found.field_name == "complete Bouguer anomaly"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: fields.reduce(s, "Bouger"), "must be one of"),
        (lambda s: fields.reduce(s, "bouguer", density=2.67), "density must be in kg/m³"),
        (lambda s: fields.reduce(s, "none", terrain="dem.nc"), "cannot go with method='none'"),
        (lambda s: fields.reduce(s, terrain=np.zeros((9, 9))), "DataArray"),
        (lambda s: fields.reduce(fields.reduce(s, "bouguer"), "bouguer"), "already"),
        (lambda s: fields.reduce(dataclasses.replace(s, kind="magnetic"), "bouguer"), "applies to gravity"),
        (lambda s: fields.reduce(s.values), "takes a survey"),
        (lambda s: fields.fit(dataclasses.replace(s, latitude=None)), "needs latitudes"),
        (lambda s: fields.fit(s, s.values), "brings its own"),
        (lambda s: fields.fit(s.coordinates), "coordinates and values"),
        (lambda s: fields.check_grid(s, "rtp"), "cannot be derived from gravity"),
        (lambda s: fields.check_grid(s, spacing=0), "spacing must be above zero"),
    ],
)
def test_refusals_name_no_flag(survey, call, message):
    with pytest.raises(InputError, match=message) as raised:
        call(survey)
    assert "--" not in str(raised.value)


def test_degrees_are_refused_or_projected(model):
    with pytest.raises(InputError, match="longitudes and latitudes.*crs='EPSG:4326'"):
        fields.fit(in_degrees(AT), VALUES)
    with pytest.raises(InputError, match=r"\(longitude, latitude, upward\)"):
        fields.fit(AT, VALUES, crs="EPSG:4326")
    with pytest.warns(JaxinvWarning, match="set by hand may not suit"):  # they are for metres
        assert fields.fit(in_degrees(AT), VALUES, parameters=FIXED, crs="local").crs is None
    expected = fields.fit(AT, VALUES, parameters=FIXED).predict(POINTS)
    for given, crs in ((in_degrees(AT), "EPSG:4326"), (on_map(AT), UTM)):
        projected = fields.fit(given, VALUES, parameters=FIXED, crs=crs)
        assert projected.crs == UTM and projected.convergence == pytest.approx(model.convergence, abs=1e-3)
        np.testing.assert_allclose(projected.predict(on_map(POINTS)), expected, atol=1e-6)
    for method in (model.predict, model.standard_error):
        with pytest.raises(InputError, match="could be degrees.*UTM zone 35S"):
            method(in_degrees(POINTS))


@pytest.mark.slow
def test_declinations_count_from_true_north_on_a_map():
    options = {"values": magnetic(AT, (60, 20)), "parameters": FIXED}
    mapped, local = fields.fit(on_map(AT), crs=UTM, **options), fields.fit(AT, **options)
    expected, true = local.predict(POINTS, "b_e", direction=(60, 20)), (60, 20 + mapped.convergence)
    assert mapped.convergence > 1
    for found in (
        mapped.predict(on_map(POINTS), "b_e", direction=true),
        fields.fit(on_map(AT), crs=UTM, direction=true, **options).predict(on_map(POINTS), "b_e"),
        fields.Model.from_xarray(mapped.to_xarray()).predict(on_map(POINTS), "b_e", direction=(60, 20)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"values": np.r_[-99999, VALUES[1:]]},
            "1 of the values look like marks of missing data, such as -99999",
        ),
        ({"coordinates": (*AT[:2], np.r_[-9999, AT[2][1:]])}, "1 of the heights"),
        ({"values": VALUES + 979_000}, "absolute gravity"),
    ],
)
def test_arrays_are_warned_of_what_a_reader_would_mend(change, message):
    with pytest.warns(JaxinvWarning, match=f"{message}|set aside"):
        model = fields.fit(**{"coordinates": AT, "values": VALUES, "parameters": FIXED} | change)
    assert message in model.warnings[0]


def test_no_silent_nan_or_float32(model):
    with pytest.warns(JaxinvWarning, match="up to a constant"):
        assert np.isnan(model.standard_error(on_map(POINTS), "potential")).all()
    assert model.predict((*on_map(POINTS)[:2], jnp.float32(300))).dtype == np.float64
    with pytest.warns(JaxinvWarning, match="float32"):
        jax.eval_shape(lambda up: model.predict((*on_map(POINTS)[:2], up)), 300.0)
    with pytest.warns(JaxinvWarning, match="float32"):
        jax.eval_shape(lambda noise: fields.fit(AT, VALUES, parameters=FIXED, noise=noise), 0.1)


def test_surveys_of_like_size_share_their_compiled_solve(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(_dense, "solve", jax.jit(chex.assert_max_traces(_dense.solve.__wrapped__, n=1)))
    for count in (500, 470):
        fields.fit([axis[:count] for axis in AT], VALUES[:count], parameters=FIXED)


@pytest.mark.slow
def test_python_gives_what_the_demo_gives(cli, tmp_path):
    assert cli("demo", "-o", tmp_path / "o", "--stations", 500, "--no-report").code == 0
    made, summary = fields.synthetic_survey(500), json.loads((tmp_path / "o" / "summary.json").read_text())
    model = fields.fit(made.coordinates, made.values)
    for name, error in made.errors(model, model.grid()).items():
        assert error == pytest.approx(summary[name], rel=1e-6)


@pytest.mark.slow
def test_importing_fields_loads_nothing_heavy():
    code = "import sys, jaxinv.fields; assert not {'pandas', 'xarray', 'pyproj', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_warnings_of_a_reduction_stay_with_the_model(survey):
    with pytest.warns(JaxinvWarning, match="not absolute gravity"):
        reduced = fields.reduce(dataclasses.replace(survey, values=np.delete(VALUES, 7)), "disturbance")
    read, taken = fields.fit(reduced, parameters=FIXED).warnings
    assert "dropped 1 row" in read and "not absolute gravity" in taken
