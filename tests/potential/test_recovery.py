"""Records as input, and the plots, reports, datasets and stored files of a recovery."""

from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import xarray as xr

from bench._planets import buried, elongated, error, grid, hilly
from jaxinv import InputError, JaxinvWarning, io, potential
from jaxinv.potential import _iteration

MASSES = buried(0.55, (2, 1, 1), 0.1)
VERTICES, FACES = elongated(796)
STATIONS = io.Stations(VERTICES, MASSES.modulus(VERTICES), FACES, name="folder/body.csv")
PROBES = np.vstack([VERTICES[:3], 1.02 * VERTICES[:3], 3 * VERTICES[:3]])


@pytest.fixture(scope="module")
def result():
    return potential.recover(STATIONS, gm=1, omega=MASSES.omega)


def test_records_equal_arrays_and_are_not_traced_again(result, monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(_iteration, "_iterate", chex.assert_max_traces(_iteration._iterate, n=0))
    period = 2 * np.pi / MASSES.omega / 3600
    for body in (io.TriangleMesh(VERTICES, FACES, {}), potential.surface(STATIONS)):
        assert potential.recover(body, STATIONS.gravity, gm=1, period=period).gm == pytest.approx(result.gm)
    assert not result.warnings and repr(result).startswith("Recovery(status=OK, gm=")


def test_stored_result_keeps_its_field_and_its_warnings(tmp_path):
    with pytest.warns(JaxinvWarning, match="not to rotate. Pass omega or period; omega=0"):
        result = potential.recover(STATIONS, gm=1)
    result.save(str(tmp_path / "a.nc"))
    loaded = potential.load(str(tmp_path / "a.nc"))
    np.testing.assert_array_equal(loaded.gravity(PROBES), result.gravity(PROBES))
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    assert loaded.warnings == result.warnings and loaded.summary == result.summary
    loaded.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2 and "not to rotate" in page and "gravity: body.csv" in page


def test_dataset_and_table_hold_the_field(result, tmp_path):
    result.to_xarray().to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        np.testing.assert_allclose(dataset["height_anomaly"], result.height_anomaly(VERTICES))
        np.testing.assert_allclose(dataset["gravity"] + dataset["residual"], STATIONS.gravity)
        assert dataset["potential"].units == "m2/s2" and dataset["gm"] == result.gm
    np.testing.assert_allclose(result.table(PROBES)["eta_arcsec"], 3600 * result.deflection(PROBES)[:, 1])


@pytest.mark.slow
def test_batch_of_jax_arrays_on_a_smooth_surface(tmp_path):
    masses, points = buried(0.55), hilly(grid(8))
    gravity = jax.numpy.asarray(masses.modulus(points) * np.array([1, 1.01])[:, None, None], np.float32)
    result = potential.recover(points, gravity, gm=1, omega=masses.omega)
    assert result.to_xarray()["gravity"].dims == ("batch", "station") and len(result.table()) == 2 * 128
    result.save(tmp_path / "a.nc")
    loaded = potential.load(tmp_path / "a.nc")
    np.testing.assert_allclose(loaded.potential(2 * points[0]), result.potential(2 * points[0]), rtol=1e-5)
    shown = result.plot().axes[0].images[0].get_array().data
    assert np.median(shown) == pytest.approx(np.median(gravity[0]), rel=0.05)
    loaded.report(tmp_path / "a.html")
    assert "the first is shown" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("kind", "bound"), [("mesh", 0.1), ("smooth", 0.01)])
def test_stored_files_open(kind, bound):
    loaded, masses = potential.load(Path(__file__).with_name("stored") / f"{kind}-1.nc"), buried(0.3)
    with xr.open_dataset(Path(__file__).with_name("stored") / f"{kind}-1.nc") as stored:
        np.testing.assert_allclose(loaded.to_xarray()["potential"], stored["potential"], rtol=1e-8)
    points = 3 * np.eye(3)
    assert error(loaded.gravity(points), masses.normal(points) + masses.disturbing(points)[1]) < bound


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        (STATIONS, {}, "Give gm,"),
        (STATIONS, {"gm": 1, "omega": 0, "period": 6}, "period cannot be combined with omega"),
        (STATIONS, {"gm": 1, "period": 0}, "period must be positive"),
        (STATIONS, {"gm": 1, "omega": 0, "faces": FACES}, "already has its faces"),
        (STATIONS, {"gm": 1e6, "omega": 0}, "length_unit and gravity_unit"),
        (VERTICES, {"gm": 1}, "Pass gravity too"),
    ],
)
def test_guards_speak_of_arguments(body, options, message):
    with pytest.raises(InputError, match=message):
        potential.recover(body, **options)


def test_the_kept_gravity_is_a_copy(result):
    assert not np.shares_memory(result._data, STATIONS.gravity)
