"""Surveys in and results out: the Python lines beside the commands, the guards, and the pictures."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, Status, bodies, io
from jaxinv.bodies.anomaly import prepare
from jaxinv.io.geo.frame import Frame

SAMPLES = Path(__file__).parents[2] / "examples/data"
SURVEY = io.read_survey(SAMPLES / "block-gravity.csv")
MAIN = (50_000.0, 60.0, 20.0)


def prepared(stations, values=None, inducing=None, percent=0, clearance=0):
    return prepare(stations, values, None, None, inducing, percent, clearance, None)


def changed(**fields):
    return dataclasses.replace(SURVEY, **fields)


def bare(result, count):
    """The result as it is built from its first fields alone, with no data."""
    return type(result)(*(getattr(result, field.name) for field in dataclasses.fields(result)[:count]))


def check_views(result, folder, pictures):
    result.report(str(folder / "page.html"))
    result.to_xarray().to_netcdf(folder / "result.nc")
    assert (folder / "page.html").read_text().count("<img") == pictures
    assert result.plot().axes[0].has_data() and len(repr(result)) < 100 and "\n" not in repr(result)
    return xr.load_dataset(folder / "result.nc")


def test_only_a_given_declination_is_turned_to_the_grid():
    assert prepared(changed(kind="magnetic", frame=Frame(convergence=2.0)), inducing=MAIN).inducing == (
        50_000,
        60,
        18,
    )
    header = dataclasses.replace(io.read_survey(SAMPLES / "block-magnetic.mag"), frame=Frame(convergence=2.0))
    assert prepared(header).inducing == MAIN and prepared(header).field == "total"
    assert prepared(SURVEY.coordinates, SURVEY.values, inducing=MAIN).inducing == MAIN


def test_percent_and_clearance_leave_the_survey_as_it_was():
    data = prepared(SURVEY, percent=10, clearance=5)
    np.testing.assert_allclose(data.sigma, 0.015 + 0.1 * np.abs(SURVEY.values))
    assert (data.coordinates[2] == 25).all() and (SURVEY.coordinates[2] == 20).all()


@pytest.mark.parametrize(
    ("survey", "options", "message"),
    [
        (changed(kind=None), {}, "kind='gravity'"),
        (changed(kind="magnetic"), {}, r"as inducing=\("),
        (SURVEY, {"inducing": MAIN}, "holds gravity"),
        (SURVEY, {"values": "sphere"}, "by name"),
        (SURVEY.coordinates, {}, "coordinates and values"),
        (changed(values=SURVEY.values + 9.8e5), {}, "absolute gravity.*fields.reduce"),
        (changed(kind="magnetic", values=SURVEY.values + 5e4), {"inducing": MAIN}, "total intensity"),
        (changed(kind="magnetic"), {"inducing": MAIN[::-1]}, "intensity in nT"),
        ((25 + np.arange(9) / 90, np.arange(9) % 3 / 90, np.arange(9)), {"values": range(9)}, "longitudes"),
    ],
)
def test_python_gets_the_guards_of_the_command(survey, options, message):
    with pytest.raises(InputError, match=message) as caught:
        bodies.fit(survey, **options)
    assert "--" not in str(caught.value)


def test_arrays_that_are_no_anomaly_get_a_warning():
    with pytest.warns(JaxinvWarning, match="total intensity"):
        prepared(SURVEY.coordinates, SURVEY.values + 5e4, inducing=MAIN)


@pytest.mark.slow
def test_forward_equals_the_command(cli, tmp_path):
    table, at = SAMPLES / "bodies.csv", SAMPLES / "block-magnetic.mag"
    assert cli("bodies", "forward", table, "--at", at, "--no-report", "-o", tmp_path / "out").code == 0
    result = bodies.forward(io.read_bodies(table), io.read_survey(at))
    written = pd.read_csv(tmp_path / "out/predicted.csv")
    assert result.units == {"g_z": "mGal", "total": "nT"} and result.inducing == MAIN
    for name, values in result.fields.items():
        np.testing.assert_allclose(written[name], values, rtol=1e-10)


@pytest.mark.slow
def test_fit_equals_the_command_and_shows_itself(cli, tmp_path):
    out, options = tmp_path / "out", ("--shape", "sphere", "--fix", "density=9", "--fix", "1.density=500")
    assert cli("bodies", "fit", SAMPLES / "block-gravity.csv", *options, "-o", out).code == 0
    result = bodies.fit(SURVEY, shapes="sphere", fixed={"density": 500})
    summary = json.loads((out / "summary.json").read_text())
    assert summary["bodies"] == result.summary["bodies"] and summary["warnings"] == list(result.warnings)
    pd.testing.assert_frame_equal(pd.read_csv(out / "residuals.csv"), pd.DataFrame(result.residuals()))
    stored = check_views(result, tmp_path, 2)
    assert (tmp_path / "page.html").read_text() == (out / "report.html").read_text()
    assert list(stored.quantity.values) == [name for _, name in result.names]
    np.testing.assert_allclose(stored.error**2, np.diag(stored.covariance))
    assert "station" not in check_views(bare(result, 10), tmp_path, 1).dims
    check_views(jax.device_put(result), tmp_path, 2)

    again = bodies.fit(SURVEY, guess=io.read_bodies(out / "bodies.csv"), fixed={"density": 500})
    assert again.shapes == ("sphere",) and again.misfit == pytest.approx(result.misfit)
    assert jax.tree.map(lambda *pair: np.stack(pair), result, again).misfit.shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cell"), [("bodies-basin.csv", 400), ("block-gravity.csv", 200)])
def test_interface_equals_the_command_and_shows_itself(cli, tmp_path, name, cell):
    level = 0 if "basin" in name else -300
    out, options = tmp_path / "out", ("--contrast", 500, "--level", level, "--cell", cell)
    run = cli("bodies", "fit", SAMPLES / name, "--shape", "interface", *options, "--no-report", "-o", out)
    assert run.code == 0 and "Warning" not in run.err, run.err
    result = bodies.fit_interface(io.read_survey(SAMPLES / name), contrast=500, level=level, cell=cell)
    stored = check_views(result, tmp_path, 2)
    np.testing.assert_allclose(pd.read_csv(out / "interface.csv").upward, stored.upward.values.ravel())
    if level:
        np.testing.assert_allclose(io.read_grid(out / "interface.nc", variable="error"), result.error)
    check_views(bare(result, 8), tmp_path, 1)


def test_an_interface_names_data_that_it_cannot_use_or_does_not_need():
    with pytest.raises(InputError, match="gravity in mGal"):
        bodies.fit_interface(io.read_survey(SAMPLES / "block-magnetic.mag"), contrast=400, level=0)
    with pytest.warns(JaxinvWarning, match="flat interface already fits"):
        result = bodies.fit_interface(SURVEY, sigma=50, contrast=400, level=-300, cell=200)
    assert result.status == Status.NO_ROOT and len(result.warnings) == 1


@pytest.mark.slow
def test_what_the_data_do_not_determine_is_named():
    fixed = {"easting": 150, "northing": -150, "strike": 0}
    with pytest.warns(JaxinvWarning) as caught:
        survey = io.read_survey(SAMPLES / "block-magnetic.mag")
        result = bodies.fit(survey, shapes="infinite_rod", remanent=True, fixed=fixed)
    assert any("do not determine the magnetization_n." in str(warning.message) for warning in caught)
    assert result.errors[0]["magnetization_n"] == np.inf


def test_the_kept_data_are_a_copy():
    data = prepare(SURVEY, None, None, None, None, 0, 0, None)
    assert not np.shares_memory(data.values, SURVEY.values) and not np.shares_memory(data.sigma, SURVEY.sigma)
