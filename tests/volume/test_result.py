"""The result of an inversion: the Python lines beside the command, its pictures, and its stored form."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, Status, io, volume
from jaxinv.io.geo.frame import Frame

SAMPLES, STORED = Path(__file__).parents[2] / "examples/data", Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def result():
    with pytest.warns(JaxinvWarning, match="For airborne data, pass topography"):
        return volume.invert(
            io.read_survey(SAMPLES / "block-magnetic.mag"), cell=150, regional="plane", percent=5
        )


def test_python_equals_the_command(result, cli, tmp_path):
    out, options = (
        tmp_path / "out",
        ("--cell", 150, "--regional", "plane", "--percent", 5, "--no-report", "--no-errors"),
    )
    run = cli("volume", SAMPLES / "block-magnetic.mag", *options, "-o", out)
    assert run.code == 0 and run.err.count("Warning") == 1 and "pass --topography" in run.err
    xr.testing.assert_equal(volume.load(out).to_xarray(), result.to_xarray())
    assert json.loads((out / "summary.json").read_text())["regional"] == result.regional
    result.write_vtk(str(tmp_path / "ubc/model.vtr"))
    result.write_ubc(str(tmp_path / "ubc"))
    assert len(files := list((tmp_path / "ubc").iterdir())) == 6
    assert all(file.read_bytes() == (out / file.name).read_bytes() for file in files)


def test_operator_reads_a_survey_as_invert_does(result):
    survey = io.read_survey(SAMPLES / "block-magnetic.mag")
    intensity, inclination, declination = result.data.inducing
    turned = dataclasses.replace(survey, frame=Frame(convergence=10.0))
    for stations, inducing in ((survey, None), (turned, (intensity, inclination, declination + 10))):
        built = volume.operator(result.mesh, stations, field="total", inducing=inducing, active=result.active)
        np.testing.assert_allclose(built.forward(result.model), result.predicted, atol=0.05)


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(str(tmp_path / "model.nc"))
    loaded = volume.load(str(tmp_path / "model.nc"))
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    assert loaded.warnings == result.warnings != () and loaded.data.inducing == result.data.inducing
    assert repr(loaded) == repr(result) and len(repr(result)) < 110
    loaded.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 2 and "For airborne data" in page and "block-magnetic.mag" in page

    dataclasses.replace(result, alpha=np.inf, status=np.int32(Status.NO_ROOT)).save(tmp_path / "flat.nc")
    assert volume.load(tmp_path / "flat.nc").alpha == np.inf
    assert len(jax.device_put(result).plot().axes) == 6
    with pytest.raises(InputError, match="model.nc"):
        volume.load(SAMPLES / "model.nc")


@pytest.mark.parametrize(("name", "stations"), [("model-alone.nc", 0), ("model-and-data.nc", 289)])
def test_stored_models_open_and_serve_as_a_reference(tmp_path, name, stations):
    stored, raw = volume.load(STORED / name), xr.load_dataset(STORED / name)
    np.testing.assert_array_equal(stored.model, raw.density.fillna(0))
    assert stored.total == pytest.approx(3.1115e10, rel=1e-4) and len(stored.predicted) == stations
    assert "UTM zone 35S" in stored.to_xarray().crs.attrs["crs_wkt"]
    stored.report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == 1 + bool(stations)
    stored.save(tmp_path / "again.nc")
    assert volume.load(tmp_path / "again.nc").total == stored.total
    survey = io.read_survey(SAMPLES / "block-gravity.csv")
    with pytest.warns(JaxinvWarning, match="already fits"):
        volume.invert(survey, mesh=stored.mesh, topography=0, reference=STORED / name, misfit=1.1)
    with pytest.raises(InputError, match="another mesh"):
        volume.invert(survey, topography=0, reference=STORED / name)


def test_a_failed_export_leaves_the_earlier_files(result, tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError("No space left on device")

    (tmp_path / "mesh.msh").write_text("earlier")
    monkeypatch.setattr(np, "savetxt", full)
    with pytest.raises(OSError, match="No space"):
        result.write_ubc(tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"mesh.msh": "earlier"}
