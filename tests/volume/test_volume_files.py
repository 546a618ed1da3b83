"""UBC, netCDF and VTK files, and the command."""

import base64
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr

from jaxinv import InputError, io, volume
from jaxinv.io.meshes import ubc
from jaxinv.io.surveys.survey import read_survey

SAMPLES = Path(__file__).parents[2] / "examples/data"
HEAD = "2 3 2 ! cells\r\n100 200 50\r\n"


def saved(folder, text):
    (folder / "file.txt").write_bytes(text.encode())
    return folder / "file.txt"


def test_ubc_files_run_down_then_east_then_north(tmp_path):
    mesh = io.read_ubc_mesh(saved(tmp_path, HEAD + "2*10\n20 2 * 30\n\n5 1.5e1\n"))
    assert [edges.tolist() for edges in mesh] == [[100, 110, 120], [200, 220, 250, 280], [30, 45, 50]]
    model = io.read_ubc_model(saved(tmp_path, "-100\n" + "\n".join(map(str, range(1, 12)))), mesh, "density")
    expected = 1000 * np.array([[[1, 3], [5, 7], [9, 11]], [[np.nan, 2], [4, 6], [8, 10]]])
    np.testing.assert_array_equal(model.data, expected)
    np.testing.assert_array_equal(model.mask, np.isnan(expected))
    ubc.write_mesh(tmp_path / "mesh", mesh)
    ubc.write_model(tmp_path / "model", expected, "density")
    again = io.read_ubc_model(tmp_path / "model", io.read_ubc_mesh(tmp_path / "mesh"), "density")
    np.testing.assert_array_equal(again.data, expected)
    assert volume.below(mesh, 40).sum() == 6
    with pytest.raises(InputError, match="holds 2 values, but the mesh has 12"):
        io.read_ubc_model(saved(tmp_path, "1\n2\n"), mesh, "density")
    with pytest.raises(InputError, match="not in kg/m³"):
        io.read_ubc_model(saved(tmp_path, "300\n" * 12), mesh, "density")


def test_topography_from_a_grid_leaves_out_blanks(tmp_path):
    grid = xr.DataArray([[1.0, 2.0], [np.nan, 4.0]], {"northing": [7e3, 8e3], "easting": [1e3, 2e3]})
    io.write_grid(tmp_path / "dem.nc", grid)
    points = io.read_topography(str(tmp_path / "dem.nc"))
    np.testing.assert_array_equal(points, [[1e3, 2e3, 2e3], [7e3, 7e3, 8e3], [1, 2, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "no UBC tensor mesh"),
        (HEAD + "2*10\n3*20\n", "cut off"),
        (HEAD + "2*10\n3*20\n9*5\n", "row 5: more widths"),
        (HEAD + "2*10\n3*0\n2*5\n", "row 4.*positive width"),
        (HEAD + "2*ten\n", "row 3: 'ten'"),
    ],
)
def test_bad_mesh_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        io.read_ubc_mesh(saved(tmp_path, text))


@pytest.mark.slow
def test_command_recovers_the_block_and_reads_its_own_files(cli, tmp_path):
    out = tmp_path / "out"
    run = cli("volume", SAMPLES / "block-gravity.csv", "--topography", 0, "--lower", 0, "-o", out)
    assert run.code == 0, run.err
    summary, density = (
        json.loads((out / "summary.json").read_text()),
        xr.load_dataset(out / "model.nc").density,
    )
    assert summary["mass"] == pytest.approx(500 * 400 * 400 * 300, rel=0.1)
    peak, mesh = density[density.argmax(...)], volume.Mesh(*io.read_ubc_mesh(out / "mesh.msh"))
    assert np.hypot(peak.easting - 150, peak.northing + 150) < np.diff(mesh.easting).min()
    np.testing.assert_allclose(io.read_ubc_model(out / "model.den", mesh, "density").data, density, rtol=1e-8)
    stored = base64.b64decode(ElementTree.parse(out / "model.vtr").find(".//DataArray[@Name='density']").text)
    np.testing.assert_array_equal(np.frombuffer(stored[8:]), density.values.ravel())
    observed, predicted = (read_survey(out / f"{name}.grv") for name in ("observed", "predicted"))
    assert np.mean(((observed.values - predicted.values) / observed.sigma) ** 2) == pytest.approx(1, abs=0.02)
    assert (out / "report.html").read_text().count("<img") == 3

    for name in ("model.den", "model.nc"):
        files = ("--mesh", out / "mesh.msh", "--topo", out / "topography.topo", "--reference", out / name)
        run = cli(
            "volume", out / "observed.grv", *files, "--misfit", 1.1, "--no-report", "-o", tmp_path / name
        )
        assert run.code == 0 and "already fits" in run.err


def test_command_takes_the_main_field_from_a_ubc_file(cli, tmp_path):
    run = cli("volume", SAMPLES / "block-magnetic.mag", "--topo", 0, "--no-report", "-o", tmp_path / "out")
    assert run.code == 0, run.err
    model = xr.load_dataset(tmp_path / "out/model.nc").susceptibility
    peak = model[model.argmax(...)]
    assert np.hypot(peak.easting - 150, peak.northing + 150) < 100
    assert (
        read_survey(tmp_path / "out/predicted.mag").field == read_survey(SAMPLES / "block-magnetic.mag").field
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--inducing", 60, 20, 50000), "intensity in nT"),
        (("--error", 0), "--error must be positive"),
        (("--cell", -5), "--cell must be positive"),
        (("--operator", "fft"), "cannot be used"),
        (("--topo", "hills.xyz"), "hills.xyz"),
    ],
)
def test_bad_options_leave_no_output(cli, tmp_path, options, message):
    survey = SAMPLES / ("block-magnetic.mag" if "--inducing" in options else "block-gravity.csv")
    run = cli("volume", survey, *options, "-o", tmp_path / "out")
    assert run.code == 2 and message in run.err and not (tmp_path / "out").exists()
