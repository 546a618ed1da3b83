import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxinv import InputError, JaxinvWarning, Status, impedance, io, layered
from jaxinv.layered._records import as_records

EXAMPLES = Path(__file__).parents[2] / "examples" / "data"
STORED = Path(__file__).parent / "stored" / "inversion-1.nc"


def assert_tables_written(result, folder):
    assert set(result.tables()) == {path.stem for path in folder.glob("*.csv")}
    for name, table in result.tables().items():
        pd.testing.assert_frame_equal(table, pd.read_csv(folder / f"{name}.csv"))


@pytest.mark.slow
def test_the_inversion_equals_the_command(cli, tmp_path):
    assert cli("layered", "invert", EXAMPLES / "records.csv", "--no-report", "-o", tmp_path).code == 0
    found = layered.invert(io.read_waveforms(str(EXAMPLES / "records.csv")))
    assert_tables_written(found, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["velocity"] == found.velocity.tolist() and not summary["warnings"] and not found.warnings
    found.save(tmp_path / "a.nc")
    assert layered.load(tmp_path / "a.nc").to_xarray().identical(found.to_xarray())


def test_the_seismogram_equals_the_command(cli, tmp_path):
    flags = "--source-depth", 30, "--wavenumbers", "0,0.04", "--samples", 512, "--noise", 0.01
    assert cli("layered", "forward", EXAMPLES / "layers.csv", *flags, "-o", tmp_path).code == 0
    layers, wavelet = io.read_layers(str(EXAMPLES / "layers.csv")), impedance.ricker(25, 0.002)
    made = layered.seismogram(layers, 30, wavelet, [0, 0.04], samples=512, noise=0.01)
    assert_tables_written(made, tmp_path)
    np.testing.assert_array_equal(made.plot().axes[1].lines[0].get_ydata(), made.records[1])
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 2
    with pytest.raises(InputError, match="Raise samples or dt"):
        layered.seismogram(layers, 30, wavelet, [0, 0.04], samples=512, dt=1e-5)


def test_a_stored_result_of_version_1_opens_and_goes_round(tmp_path):
    found = layered.load(str(STORED))
    np.testing.assert_allclose(found.velocity, [1800, 2300, 2300, 2000, 2700], rtol=0.005)
    assert found.status == Status.OK and "only 4 layers" in found.warnings[0] and len(repr(found)) < 110
    found.save(str(tmp_path / "a.nc"))
    again = layered.load(tmp_path / "a.nc")
    assert again.to_xarray().identical(found.to_xarray()) and again.warnings == found.warnings
    again.report(str(tmp_path / "a.html"))
    page = (tmp_path / "a.html").read_text()
    assert "only 4 layers" in page and page.count("data:image/png") == 2


def test_a_result_of_jax_arrays_without_its_records_is_drawn():
    stored = layered.load(STORED)
    fields = [jnp.asarray(getattr(stored, field.name)) for field in dataclasses.fields(stored)[:15]]
    for found in (layered.Inversion(*fields), jax.tree.map(jnp.asarray, stored)):
        np.testing.assert_allclose(found.plot().axes[0].lines[0].get_xdata()[::2], stored.velocity, rtol=1e-6)
        assert found.to_xarray()["thickness_std"].dims == ("interface",)


def test_a_stripped_medium_is_drawn_and_labelled(tmp_path):
    found = layered.strip(layered.jumps([1.0, 1.5, 1.2], [1.0, 0.9], [2.0, 0.8], 0.3, [0.4, 1.1], 5.0))
    np.testing.assert_allclose(found.plot().axes[1].lines[0].get_xdata()[::2], [1, 2, 1.6])
    found.report(tmp_path / "a.html")
    assert "<td>1.9</td>" in (tmp_path / "a.html").read_text() and "status=OK" in repr(found)
    found.to_xarray().to_netcdf(tmp_path / "a.nc")
    assert dict(found.to_xarray().sizes) == {"layer": 3, "interface": 2, "order": 3}


def test_a_late_gather_is_padded_and_transformed(tmp_path):
    offsets, time = 6.0 * np.arange(100), 0.002 * np.arange(200)
    distance = np.hypot(offsets, 35.0)[:, None]
    lag = time - distance / 1800 - 0.07
    gather = np.exp(-((lag / 0.022) ** 2)) * np.cos(50 * np.pi * lag) / distance * (np.arange(200) >= 5)
    np.save(tmp_path / "a.npy", gather[:, 5:])
    read = dataclasses.replace(io.read_waveforms(tmp_path / "a.npy", 0.002, offsets=(0, 6)), start=0.01)
    with pytest.warns(JaxinvWarning, match="leaves the spread"):
        records, _, numbers, start = as_records(read, None, None, "line")
        expected = layered.transform_gather(gather, offsets, 0.002, source="line")
    np.testing.assert_allclose(records, expected[0])
    assert start == 0 and numbers.tolist() == expected[1].tolist() and "values=<100×195>" in repr(read)


def test_python_refusals_name_arguments():
    values = np.ones((2, 100))
    for records, options, message in [
        (values, {}, "needs dt and wavenumbers"),
        (io.Waveforms(values, 0.1, 0.0), {}, "Give wavenumbers for records"),
        (io.Waveforms(values, 0.1, 0.0), {"dt": 0.2}, "when you read them"),
        (io.Waveforms(values, 0.1, 50.0), {}, "count from the shot"),
    ]:
        with pytest.raises(InputError, match=message):
            layered.invert(records, **options)
    with pytest.raises(InputError, match="^offsets takes the first"):
        io.read_waveforms(EXAMPLES / "records.csv", offsets=[1])


def test_a_wavelet_of_zeros_is_refused(tmp_path):
    (tmp_path / "zero.csv").write_text("time,amplitude\n0,0\n0.002,0\n0.004,0\n")
    with pytest.raises(InputError, match="zero everywhere"):
        io.read_wavelet(tmp_path / "zero.csv", 0.002, causal=True)


def test_a_column_of_times_is_not_taken_for_a_wavelet(tmp_path):
    (tmp_path / "times.csv").write_text("time_s\n0\n0.002\n0.004\n")
    with pytest.raises(InputError, match="amplitude"):
        io.read_wavelet(tmp_path / "times.csv", 0.002)
