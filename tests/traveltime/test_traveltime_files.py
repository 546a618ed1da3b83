import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning
from jaxinv.io import read_breaks, read_picks, read_speed_model

EXAMPLES = Path(__file__).parents[2] / "examples/data"
CRUST = "0 5.8 3.2 2.6\n20 5.8 3.2 2.6\n20 6.5 3.8 2.9\n35 6.5 3.8 2.9\nmantle\n35 8 4.5 3.3\n"
SGT = "3\n#x y\n0 1\n5 2\n10 3\n2\n#g s t err\n2 1 0.01 0.001\n3 1 0.02 0.002\n"


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return write


@pytest.fixture
def run(cli, tmp_path):
    def command(name, *arguments):
        out = tmp_path / name
        result = cli("traveltime", name, *arguments, "-o", out)
        assert result.code == 0, result.err
        assert "<img" in (page := (out / "report.html").read_text()) or "<svg" in page
        return out, json.loads((out / "summary.json").read_text())

    return command


def test_a_crust_is_not_a_planet(file):
    model = read_speed_model(file("crust.nd", CRUST), wave="S")
    assert model.radius is None
    assert_allclose([model.depth, model.velocity], [[0, 20, 20, 35, 35], [3.2, 3.2, 3.8, 3.8, 4.5]])


def test_shear_waves_start_under_an_ocean(file):
    path = file("sea.tvel", "sea - P\nsea - S\n0 1.5 0 1\n3 1.5 0 1\n3 5 3 2\n9 6 4 3\n")
    with pytest.warns(JaxinvWarning, match="fluid"):
        assert read_speed_model(path, wave="S").depth.tolist() == [3, 9]


def test_tables_of_layers(file):
    path = file("layers.csv", "thickness_km,vp_m_s\n2,4000\n6,6000\n")
    steps, joined = read_speed_model(path), read_speed_model(path, midpoints=True)
    assert_allclose([steps.depth, steps.velocity], [[0, 2, 2, 8], [4, 4, 6, 6]])
    assert_allclose([joined.depth, joined.velocity], [[0, 1, 5, 8], [4, 4, 6, 6]])


def test_units_of_picks(file):
    picks = read_picks(file("picks.csv", "time_ms,offset_m,error\n20,10,1\n40,20,2\n"))
    assert_allclose([picks.distance, picks.time, picks.sigma], [[10, 20], [0.02, 0.04], [0.001, 0.002]])
    assert read_picks(file("far.csv", "delta,t\n10,150\n20,275\n")).radius == 6371


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("line.sgt", SGT),
        ("line.csv", "shot_x,geophone_x,shot_z,geophone_z,t,err\n0,5,1,2,0.01,0.001\n0,10,1,3,0.02,0.002\n"),
    ],
)
def test_first_breaks(file, name, content):
    line = read_breaks(file(name, content))
    found = line.shot, line.geophone, line.geophone_elevation, line.time, line.sigma
    assert_allclose(found, [[0, 0], [5, 10], [2, 3], [0.01, 0.02], [0.001, 0.002]])


@pytest.mark.parametrize("read", [read_breaks, read_picks])
def test_a_stated_error_replaces_those_of_an_sgt_file(file, read):
    path = file("line.sgt", SGT)
    assert_allclose([read(path, sigma=sigma).sigma for sigma in (0.005, "5ms")], np.full((2, 2), 0.005))
    assert read(path, sigma="none").sigma is None


@pytest.mark.parametrize(
    ("read", "name", "content", "message"),
    [
        (read_speed_model, "a.nd", CRUST + "30 8 4.5 3.3\n", "row 7.*out of order"),
        (read_speed_model, "a.nd", "0 5.8\n20 6\n", "row 1: expected depth"),
        (read_speed_model, "a.nd", "0 5800 3200\n20 6000 3300\n", "not in km/s"),
        (read_speed_model, "a.csv", "depth,vp\n0,5\n", "two or more rows"),
        (read_picks, "a.csv", "x,t,sigma\n1,1,0\n2,2,0.1\n", "must be positive"),
        (read_breaks, "a.sgt", SGT.replace("3 1 0.02", "4 1 0.02"), "row 9.*from 1 to 3"),
        (read_breaks, "a.sgt", SGT[:-15], "ends after 1 of its 2 picks"),
    ],
)
def test_bad_files(file, read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(file(name, content))


def test_forward(run):
    out, summary = run("forward", EXAMPLES / "crust.csv", "--distances", "20,75", "--count", 4)
    table = pd.read_csv(out / "arrivals.csv")
    assert table["kind"].tolist() == ["turning", "no ray"] and summary["no_ray"] == 1
    assert_allclose(table["time_s"], [20 * np.arcsinh(0.2), np.nan], rtol=1e-6)


def test_invert(run):
    out, summary = run("invert", EXAMPLES / "crust_picks.csv")
    assert len(summary["waveguides"]) == 1 and summary["rms_misfit"] < 0.022
    table = pd.read_csv(out / "profile.csv")
    assert_allclose(np.interp(5, table["depth_km"], table["velocity_km_s"]), 5.5, rtol=0.01)


def test_band(run):
    out, summary = run("band", EXAMPLES / "crust.csv", "--levels", "5.5,6.1,7.5")
    table = pd.read_csv(out / "band.csv")
    assert_allclose(table["model_depth_km"], [5, 22, 35])
    assert table["width_km"][0] == 0 and (table["width_km"][1:] > 3).all() and summary["greatest_gap"] <= 1e-6
    assert [entry["level"] for entry in json.loads((out / "certificate.json").read_text())] == [6.1, 7.5]


def test_a_band_of_no_width_says_so(run, file):
    _, summary = run("band", file("crust.nd", CRUST))
    assert summary["greatest_width"] == 0 and "no waveguide" in summary["note"]


def test_refraction(run):
    _, summary = run("refraction", EXAMPLES / "line.sgt")
    assert_allclose([*summary["velocity"], *summary["dip"]], [600, 2400, 3], rtol=0.03)
    assert "hidden layer" in summary["note"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["forward", "crust.csv", "--distances", "0:10"], "START:STOP:STEP"),
        (["forward", "crust.csv", "--distances", "10deg"], "need a sphere"),
        (["forward", "crust.csv", "--wave", "S"], "--velocity"),
        (["forward", "crust.csv", "--source-depth", "500"], "within the model"),
        (["band", "crust.csv", "--floor", "5.9"], "Lower the floor"),
        (["band", "crust.csv", "--levels", "50"], "greatest speed is 9"),
        (["invert", "crust.csv"], "--distance"),
    ],
)
def test_bad_commands(cli, tmp_path, arguments, message):
    name, path, *options = arguments
    result = cli("traveltime", name, EXAMPLES / path, *options, "-o", tmp_path / "out")
    assert result.code == 2 and message in result.err and not (tmp_path / "out").exists()
