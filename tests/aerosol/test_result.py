"""Plots, reports, datasets and stored files of a retrieval."""

import dataclasses
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, Status, aerosol
from jaxinv.aerosol import _spectrum

W = np.array([0.34, 0.38, 0.44, 0.5, 0.675, 0.87, 1.02, 1.64])
DEPTH = np.linspace(0.1, 0.6, 6).reshape(2, 3, 1) * (W / 0.5) ** -1.3


def test_a_batch_is_stored_whole_with_its_warnings(tmp_path):
    depth = DEPTH.copy()
    depth[1, 1, 2:] = np.nan
    with pytest.warns(JaxinvWarning, match=r"TOO_FEW_DATA \(first: row 4\)"):
        result = aerosol.retrieve(W, depth, method="both", index=1.5 + 0.02j)
    result.save(str(tmp_path / "a.nc"))
    loaded = aerosol.load(str(tmp_path / "a.nc"))
    chex.assert_trees_all_equal(loaded, result, strict=True)
    assert loaded.warnings == result.warnings and len(loaded.warnings) == 1
    assert loaded.summary == result.summary
    assert "status=5 of 6 OK" in repr(loaded) and "\n" not in repr(loaded)
    loaded.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 and "TOO_FEW_DATA" in page and "1.5+0.02i" in page


@pytest.mark.parametrize("method", ["smooth", "lognormal"])
def test_one_spectrum_in_jax_arrays(tmp_path, method):
    result = aerosol.retrieve(W, DEPTH[0, 0], method=method)
    assert not result.warnings
    result = jax.device_put(result)
    np.testing.assert_allclose(result.plot().axes[0].lines[0].get_ydata(), result.dv_dlnr)
    result.to_xarray().to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        assert dataset["retrieval"].item() == method and dataset["fine_volume"].item() == result.fine_volume
    dataclasses.replace(result, wavelength=None, optical_depth=None).report(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text(encoding="utf-8").count("<img") == 1


def test_nothing_to_plot():
    with pytest.warns(JaxinvWarning, match="TOO_FEW_DATA"):
        result = aerosol.retrieve(W, np.full(8, np.nan))
    with pytest.raises(InputError, match="nothing to plot"):
        result.plot()


def test_stored_file_opens():
    result = aerosol.load(Path(__file__).with_name("stored") / "version-1.nc")
    again = aerosol.retrieve(result.wavelength, result.optical_depth, method="both")
    assert (result.status == Status.OK).all()
    chex.assert_trees_all_close(result, again, rtol=1e-4, atol=1e-9)
    with pytest.raises(InputError, match="not a jaxinv aerosol retrieval"):
        aerosol.load(Path(__file__).parents[2] / "examples/data/model.nc")


def test_another_archive_is_not_traced_again(monkeypatch):
    aerosol.retrieve(W, DEPTH)
    chex.clear_trace_counter()
    monkeypatch.setattr(_spectrum, "solve", chex.assert_max_traces(_spectrum.solve, n=0))
    assert (aerosol.retrieve(1.01 * W[:7], DEPTH[0, :, :7], smoothing=2).status == Status.OK).all()


def test_the_kept_spectra_are_a_copy():
    result = aerosol.retrieve(W, DEPTH)
    assert not np.shares_memory(result.optical_depth, DEPTH) and not np.shares_memory(result.wavelength, W)


def test_fill_values_are_not_kept_as_measurements():
    depth = DEPTH[0, 0].copy()
    depth[2] = -999
    with pytest.warns(JaxinvWarning, match="fill values"):
        result = aerosol.retrieve(W, depth)
    np.testing.assert_array_equal(result.optical_depth, np.where(depth < 0, np.nan, depth))
