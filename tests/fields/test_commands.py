import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from jaxinv.fields.reductions._gravity import disturbance
from jaxinv.io.grids.grid import write_grid
from tests.fields.surveys import error, flown, gravity, interior, magnetic, noisy, rms, stations

STORED = Path(__file__).parent / "stored" / "version1.nc"
AT = stations(500)
HEADER = ("easting", "northing", "height")


def table(path, columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_absolute_gravity_in_degrees_to_a_grid_and_to_points(cli, tmp_path):
    def geographic(points):
        longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(
            *np.full((2, points[0].size), [[25], [-26]]),
            np.degrees(np.arctan2(*points[:2])),
            np.hypot(*points[:2]),
        )
        return {"latitude": latitude, "longitude": longitude, "elevation": points[2]}

    columns = geographic(AT)
    square = np.sin(np.radians(columns["latitude"])) ** 2  # Somigliana's formula, then the free-air series
    normal = 978032.53359 * (1 + 0.00193185265241 * square) / np.sqrt(1 - 0.00669437999013 * square)
    normal += -(0.3087691 - 0.0004398 * square) * AT[2] + 7.2125e-8 * AT[2] ** 2
    survey = table(tmp_path / "s.csv.gz", columns | {"gravity": normal + noisy(gravity(AT))[0]})
    out = tmp_path / "out"
    result = cli("fit", survey, "-o", out, "-q", "field,g_zz")
    assert result.code == 0 and "absolute gravity" in result.err
    facts = summary(out)
    assert facts["stations"] == 500 and facts["reduction"] == "disturbance"
    assert facts["rms_misfit"] == pytest.approx(rms(pd.read_csv(out / "residuals.csv").residual), rel=1e-3)
    assert "data:image/" in (out / "report.html").read_text()
    with xr.open_dataset(out / "grid.nc", decode_coords="all") as grid:
        crs = pyproj.CRS.from_cf(grid[grid.field.encoding["grid_mapping"]].attrs)
        peak = grid.field.where(grid.field == grid.field.max(), drop=True)
        found = pyproj.Transformer.from_crs(crs, 4326).transform(peak.easting.item(), peak.northing.item())
        assert grid.field.units == "mGal" and grid.g_zz.units == "E"
    expected = geographic(np.array([[5100.0], [5400], [0]]))
    assert found == pytest.approx((expected["latitude"][0], expected["longitude"][0]), abs=0.004)

    points = table(tmp_path / "points.csv", geographic(interior(300)))
    assert cli("predict", out / "model.nc", "--at", points, "-o", tmp_path / "p.csv").code == 0
    predicted = pd.read_csv(tmp_path / "p.csv")
    assert error(predicted.predicted, gravity(interior(300))) < 0.015 and (predicted["std"] > 0).all()
    assert cli("fit", survey, "-o", out).code == 2 and summary(out) == facts


@pytest.mark.parametrize("how", ["slab", "terrain"])
@pytest.mark.slow
def test_bouguer_reductions_remove_a_plateau(cli, tmp_path, how):
    columns = dict(zip(HEADER, (*AT[:2], np.full(500, 200.0)))) | {"gravity": np.full(500, 0.1119688 * 200)}
    axis = np.arange(-40, 41) * 1e4
    write_grid(
        tmp_path / "dem.nc",
        xr.DataArray(np.full((81, 81), 200.0), {"northing": axis, "easting": axis}, name="z"),
    )
    flags = ["--reduce", "bouguer"] if how == "slab" else ["--terrain", tmp_path / "dem.nc"]
    result = cli(
        "fit", table(tmp_path / "s.csv", columns), "-o", tmp_path / "o", "--no-grid", "--no-report", *flags
    )
    assert result.code == 0, result.err
    assert pd.read_csv(tmp_path / "o" / "residuals.csv").observed.abs().max() < 0.02


def test_normal_gravity_goes_on_below_the_ellipsoid():
    low, high = disturbance(np.full(2, 98e4), np.full(2, 31.5), np.array([-400.0, 0]))
    assert high - low == pytest.approx(400 * 0.3086, rel=1e-3)


@pytest.mark.slow
def test_magnetics_ask_for_the_direction_only_when_it_is_needed(cli, tmp_path):
    survey = table(tmp_path / "s.csv", dict(zip(HEADER, AT)) | {"tmi": noisy(magnetic(AT, (60, 20)))[0]})
    refused = cli("fit", survey, "-o", tmp_path / "o", "-q", "rtp")
    assert refused.code == 2 and "--direction" in refused.err and not (tmp_path / "o").exists()
    assert cli("fit", survey, "-o", tmp_path / "o", "--no-grid", "--no-report").code == 0
    points = table(tmp_path / "points.csv", dict(zip(HEADER, interior(300))))
    flags = ["--at", points, "-o", tmp_path / "p.csv", "-q", "rtp", "--direction", 60, 20]
    assert cli("predict", tmp_path / "o" / "model.nc", *flags).code == 0
    assert error(pd.read_csv(tmp_path / "p.csv").predicted, magnetic(interior(300), (90, 0))) < 0.05


@pytest.mark.slow
def test_the_demo_reports_its_error(cli, tmp_path):
    assert cli("demo", "-o", tmp_path / "o", "--stations", 500, "--no-report", "--control").code == 0
    facts = summary(tmp_path / "o")
    assert 0 < facts["rms_error_at_stations"] < 0.1 and facts["control_II_points"] == 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("easting,height,gravity\n1,2,3\n", "--north"),
        ("easting,northing,height,gravity\n1000,2000,3,4\n5000,6000,7,8\n", "Too few stations"),
        ("easting,northing,height,gravity\n" + "1000,2000,3,4\n" * 20 + "5000,6000,7,x8\n", "22"),
    ],
)
def test_bad_surveys(cli, tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    result = cli("fit", tmp_path / "s.csv", "-o", tmp_path / "o")
    assert result.code == 2 and message in result.err and not (tmp_path / "o").exists()


def test_format_version_1_opens(cli, tmp_path):
    points = table(tmp_path / "points.csv", dict(zip(HEADER, ([3500, 6750], [5750, 2750], [600, 600]))))
    assert cli("predict", STORED, "--at", points, "-o", tmp_path / "p.csv").code == 0
    from jaxinv.bodies import prism_gravity

    prisms = [
        [2500, 4500, 4000, 7500, -2200, -700],
        [6000, 7500, 2000, 3500, -1800, -600],
    ]  # that it was fitted to
    found = pd.read_csv(tmp_path / "p.csv")
    truth = prism_gravity([found[name] for name in HEADER], prisms, [300, -250])
    np.testing.assert_allclose(found.predicted, truth, atol=0.06)


def test_a_point_below_the_planes_is_named(cli, tmp_path):
    points = table(tmp_path / "points.csv", dict(zip(HEADER, ([3500, 3600], [5000, 5000], [600, -9e4]))))
    result = cli("predict", STORED, "--at", points, "-o", tmp_path / "p.csv")
    assert result.code == 2 and "row 3" in result.err and not (tmp_path / "p.csv").exists()


@pytest.mark.parametrize(
    ("fault", "message"), [("cut", "damaged"), ("edited", "checksum"), ("newer", "Upgrade")]
)
def test_unusable_models(cli, tmp_path, fault, message):
    path = Path(shutil.copy(STORED, tmp_path / "model.nc"))
    stored = xr.load_dataset(STORED)
    if fault == "cut":
        path.write_bytes(path.read_bytes()[:9000])
    else:
        changed = (
            stored.assign(up=stored.up + 1) if fault == "edited" else stored.assign_attrs(format_version=3)
        )
        changed.to_netcdf(path)
    points = table(tmp_path / "points.csv", dict(zip(HEADER, ([3500], [5000], [600]))))
    result = cli("predict", path, "--at", points, "-o", tmp_path / "p.csv")
    assert result.code == 2 and message in result.err


@pytest.mark.slow
def test_bushveld_with_no_flags(cli, data, tmp_path):
    assert cli("fit", data / "gravity" / "bushveld-gravity-2021.csv", "-o", tmp_path / "o").code == 0
    facts = summary(tmp_path / "o")
    assert facts["stations"] == 3877 and facts["rms_leave_one_out"] < 10


@pytest.mark.slow
def test_the_demo_says_that_its_survey_is_generated(cli, tmp_path):
    assert cli("demo", "-o", tmp_path / "o", "--stations", 150).code == 0
    page = (tmp_path / "o" / "report.html").read_text()
    assert "Survey fit: a generated survey" in page
    assert page.index("RMS misfit") < page.index("against the true field") < page.index("Solver")


@pytest.mark.parametrize("lines", [12, 1])
def test_errors_and_residuals_can_be_left_out_and_nothing_else_changes(cli, tmp_path, monkeypatch, lines):
    at, line = flown(12, 150)
    values = noisy(gravity(at))[0]
    values[820] += 5
    columns = dict(zip(HEADER, at)) | {"gravity": values, "line": line}
    survey = table(tmp_path / "s.csv", pd.DataFrame(columns)[(line == 5) | (lines > 1)])
    assert cli("fit", survey, "-o", tmp_path / "all").code == 0
    for name in ("with_misfits", "Posterior._deviation"):
        monkeypatch.setattr(f"jaxinv.fields._result.{name}", None)
    result = cli("fit", survey, "-o", tmp_path / "few", "--no-errors", "--no-residuals")
    assert result.code == 0 and "set aside" in result.err
    full, few = summary(tmp_path / "all"), summary(tmp_path / "few")
    assert set(full) - set(few) == {"rms_misfit", "rms_leave_one_out"}
    assert set(full["outputs"]) - set(few["outputs"]) == {"residuals.csv"}
    assert few["suspect_stations"] == full["suspect_stations"] == 1
    grids = [xr.load_dataset(tmp_path / name / "grid.nc") for name in ("all", "few")]
    xr.testing.assert_equal(grids[0].drop_vars("std"), grids[1])
    tables = [pd.read_csv(tmp_path / name / "lines.csv") for name in ("all", "few")]
    pd.testing.assert_frame_equal(tables[0].assign(rms_residual=np.nan), tables[1])
    page = (tmp_path / "few" / "report.html").read_text()
    assert "data:image/" in page and "Residuals" not in page
