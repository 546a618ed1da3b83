import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import segyio

from jaxinv import InputError, JaxinvWarning, impedance, io
from jaxinv.io.seismic.las import read_las
from jaxinv.io.seismic.segy import open_segy, write_segy
from jaxinv.io.text import reading

EXAMPLES = Path(__file__).parents[2] / "examples" / "data"


def las(path, curves, rows, wrap="NO", encoding="utf-8"):
    head = f"~V\nVERS. 2.0 :\nWRAP. {wrap} :\n~W\nNULL. -999.25 :\nWELL. <b>Бор</b> :\n~C\n"
    path.write_text(
        head + "".join(f"{curve} :\n" for curve in curves.split()) + f"~A\n{rows}\n", encoding=encoding
    )
    return path


@pytest.mark.parametrize(
    ("curves", "rows", "options"),
    [
        ("DEPT.M DT.US/F RHOB.G/C3", "30.48 100 2.2\n60.96 -999.25 2.3\n91.44 50 -999.25", {}),
        (
            "DEPT.F DTCO.USEC/FT RHOZ.K/M3",
            "300 50 -999.25\n200 -999.25 2300\n100 100 2200",
            {"encoding": "utf-16"},
        ),
        (
            "DEPTH.m VP.km/s DEN.g/cc",
            "30.48\n3.048 2.2\n60.96\n-999.25 2.3\n91.44\n6.096 -999.25",
            {"wrap": "YES"},
        ),
        ("DEPT.M DT.US/M RHOB.G/CM3", "30,48 328,084 2,2\n60,96 -999,25 2,3\n91,44 164,042 -999,25", {}),
    ],
)
def test_las_forms(tmp_path, curves, rows, options):
    log = read_las(las(tmp_path / "a.las", curves, rows, **options))
    expected = [[30.48, 60.96, 91.44], [3048, np.nan, 6096], [2200, 2300, np.nan]]
    np.testing.assert_allclose([log.depth, log.velocity, log.density], expected, rtol=1e-6)


def test_las_faults(tmp_path):
    path = tmp_path / "a.las"
    with pytest.warns(JaxinvWarning, match="-9999, were taken as nulls"):
        assert np.isnan(read_las(las(path, "DEPT.M DT.US/F", "1 100\n2 -9999\n3 100")).velocity[1])
    for curves, rows, message in [
        ("DEPT.M GR.API", "1 100\n2 100", "no sonic curve.*GR"),
        ("DEPT.M DT.US/F RHOB.G/C3", "1 100 2\n2 100\n3 100 2 2", "line 13 holds 2 values"),
        ("DEPT.M DT.US/F RHOB.G/C3", "1 100 2200\n2 100 2300", r"reading\(units={'RHOB'"),
        ("DEPT.M DT.US/F DT.US/F", "1 100 90\n2 100 90", "DT:1 or DT:2"),
        ("DEPT.M DT.", "1 100\n2 100", "{'DT': 'us/ft'}"),
    ]:
        with pytest.raises(InputError, match=message):
            read_las(las(path, curves, rows))
    with reading(units={"dt": "us/m"}):
        assert read_las(las(path, "DEPT.M DT.", "1 500\n2 500")).velocity[0] == pytest.approx(2000)


def headers(path, width):
    raw = np.fromfile(path, np.uint8)
    return np.delete(raw[:3600], [3224, 3225]), raw[3600:].reshape(-1, 240 + width)[:, :240]


@pytest.mark.parametrize(("code", "endian"), [(1, "big"), (3, "big"), (5, "little")])
def test_a_shuffled_cube_with_a_hole_keeps_its_headers(cli, tmp_path, code, endian):
    rng = np.random.default_rng(0)
    wavelet = impedance.ricker(25, 0.004)
    model = 5e6 * np.exp(np.repeat(rng.normal(0, 0.1, 8), 8))
    traces = np.round(1e4 * (impedance.synthetic(model, wavelet) + 0.004 * rng.standard_normal((19, 64))))
    places = rng.permutation(20)[:19]
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount, spec.endian = code, 4 * np.arange(64), 19, endian
    with segyio.create(tmp_path / "cube.sgy", spec) as file:
        for row, place in enumerate(places):
            file.header[row] = {189: 10 + 2 * (place // 5), 193: 7 + place % 5, 181: row, 109: 200}
            file.trace[row] = traces[row].astype(file.dtype)
    pd.DataFrame({"time (ms)": 1e3 * wavelet.times, "amplitude": 1e4 * wavelet.values}).to_csv(
        tmp_path / "w.csv", index=False
    )
    trend = pd.DataFrame(
        {"twt": 0.2 + 0.004 * np.arange(64), "impedance": impedance.background(model, 0.004)}
    )
    trend.to_csv(tmp_path / "b.csv", index=False)
    done = cli(
        "impedance", tmp_path / "cube.sgy", "--wavelet", tmp_path / "w.csv",
        "--background", tmp_path / "b.csv",
        "--lateral", 1, "--no-report", "-o", tmp_path / "out",
    )  # fmt: skip
    assert done.code == 0, done.err
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["shape"] == [4, 5]
    written = tmp_path / "out" / "impedance.sgy"
    for ours, theirs in zip(headers(written, 256), headers(tmp_path / "cube.sgy", 128 if code == 3 else 256)):
        np.testing.assert_array_equal(ours, theirs)
    with open_segy(written) as file:
        assert np.log(file.read(slice(0, 19)) / model).std() < 0.5 * np.log(trend["impedance"] / model).std()


def test_from_a_log_to_a_trace_and_back(cli, tmp_path):
    well = EXAMPLES / "well.las"
    assert cli("impedance", well, "--dt", 0.004, "--noise", 0.002, "-o", tmp_path / "a").code == 0
    assert (
        cli(
            "impedance",
            tmp_path / "a" / "synthetic.sgy",
            "--ricker",
            30,
            "--background",
            well,
            "-o",
            tmp_path / "b",
        ).code
        == 0
    )
    assert (
        cli(
            "impedance",
            EXAMPLES / "line.sgy",
            "--well",
            well,
            "--well-trace",
            1,
            "--no-report",
            "-o",
            tmp_path / "c",
        ).code
        == 0
    )
    true = pd.read_csv(tmp_path / "a" / "synthetic.csv")
    open_part = np.log(impedance.background(true["impedance"], 0.004) / true["impedance"]).std()
    for name in "bc":
        with open_segy(tmp_path / name / "impedance.sgy") as file:
            found = np.interp(true["time"], file.times, file.read(slice(0, 1))[0])
        assert np.log(found / true["impedance"]).std() < 0.6 * open_part


def test_refusals(cli, tmp_path):
    line = EXAMPLES / "line.sgy"
    (tmp_path / "cut.sgy").write_bytes(line.read_bytes()[:-100])
    (tmp_path / "text.sgy").write_text("a,b\n" * 2000)
    write_segy(tmp_path / "other.sgy", np.ones((3, 280)), 0.004)
    for arguments, message in [
        ((tmp_path / "cut.sgy",), "cut short"),
        ((las(tmp_path / "a.las", "DEPT.M DT.US/F RHOB.G/C3", "1 100 2200\n2 100 2300"),), "--unit RHOB"),
        ((las(tmp_path / "b.las", "DEPT.M DT.", "1 100\n2 100"),), "--unit DT=us/ft"),
        ((line, "--background", tmp_path / "none.csv"), "does not exist"),
        ((tmp_path / "text.sgy",), "not SEG-Y"),
        ((line, "--background", tmp_path / "other.sgy"), "3 traces"),
        ((line, "--wavelet", "well"), "--well-trace"),
        ((line, "--well", EXAMPLES / "well.las", "--top-time", 5), "--top-time"),
        ((line, "--well", EXAMPLES / "well.las", "--well-trace", 1, "--top-time", 0.4), "does not tie"),
        ((EXAMPLES / "well.las", "--blocky"), "is a well log"),
    ]:
        done = cli("impedance", *arguments, "-o", tmp_path / "out")
        assert done.code == 2 and message in done.err and not (tmp_path / "out").exists(), done.err


def test_python_equals_the_command(cli, tmp_path):
    line, well = str(EXAMPLES / "line.sgy"), str(EXAMPLES / "well.las")
    assert cli("impedance", line, "--well", well, "--well-trace", 1, "--no-report", "-o", tmp_path).code == 0
    traces = io.read_segy(line)
    result = impedance.invert(traces, well=io.read_las(well), well_trace=1)
    np.testing.assert_array_equal(result.impedance, io.read_segy(tmp_path / "impedance.sgy").values)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert result.summary.items() <= summary.items() and summary["wavelet"] == "well"
    assert not summary["warnings"] and not result.warnings and np.shares_memory(result.traces, traces.values)
    assert repr(traces) == "Segy(count=20, samples=280, dt=0.004, start=0)"


def test_the_seismogram_equals_the_command(cli, tmp_path):
    well = EXAMPLES / "well.las"
    assert cli("impedance", well, "--dt", 0.004, "--noise", 0.002, "--no-report", "-o", tmp_path).code == 0
    log = io.read_las(well)
    made = impedance.seismogram(log, dt=0.004, noise=0.002)
    pd.testing.assert_frame_equal(pd.DataFrame(made.table()), pd.read_csv(tmp_path / "synthetic.csv"))
    np.testing.assert_array_equal(impedance.log_to_time(log, dt=0.004).impedance, made.log.impedance)
    np.testing.assert_array_equal(made.plot().axes[1].lines[0].get_xdata(), made.log.impedance)
    with pytest.warns(JaxinvWarning, match="Gardner"):
        impedance.seismogram(io.read_las(well, density="none"), dt=0.004).report(tmp_path / "a.html")
    assert "Gardner" in (tmp_path / "a.html").read_text() and len(repr(log)) < 120


def test_a_streamed_result_keeps_a_section_and_its_warnings(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxinv.impedance._result._SHOWN", 7)
    with pytest.warns(JaxinvWarning, match="with reflectivity or well"):
        whole = impedance.invert(io.read_segy(EXAMPLES / "line.sgy"))
        with io.open_segy(EXAMPLES / "line.sgy") as file:
            streamed = impedance.invert(file, output=tmp_path / "z.sgy")
    np.testing.assert_array_equal(io.read_segy(tmp_path / "z.sgy").values, whole.impedance)
    np.testing.assert_array_equal(streamed.impedance, whole.impedance[::3])
    streamed.save(tmp_path / "z.nc")
    again = impedance.load(tmp_path / "z.nc")
    assert again.summary == whole.summary and again.warnings == whole.warnings
    again.report(tmp_path / "z.html")
    page = (tmp_path / "z.html").read_text()
    assert "not calibrated" in page and page.count("data:image/png") == 3


def test_python_refusals_name_arguments(tmp_path):
    copy = tmp_path / "line.sgy"
    copy.write_bytes((EXAMPLES / "line.sgy").read_bytes())
    traces, log = io.read_segy(copy), io.read_las(EXAMPLES / "well.las")
    for options, message in [
        ({"wavelet": "well"}, "needs well, and well_trace from 1 to 20"),
        ({"well": log, "top_time": 5}, "Check top_time"),
        ({"well": "well.las"}, "io.read_las"),
        ({"wavelet": "statistical", "ricker": 30}, "Give ricker or wavelet"),
        ({"wavelet": impedance.ricker(30, 0.004), "phase": 90}, "^phase is for"),
        ({"dt": 0.002}, "when you read them"),
        ({"output": copy}, "would replace the traces"),
        ({"background": np.ones(5)}, "broadcasts"),
    ]:
        with pytest.raises(InputError, match=message):
            impedance.invert(traces, **options)
    with pytest.raises(InputError, match=r"log_to_time\(log, dt="):
        impedance.log_to_time(log, 0.004)


@pytest.mark.parametrize(("column", "start"), [([0, -1, 3, -1, 0], -2), ([0, 0, -1, 3, -1, 0], -3)])
def test_a_single_column_has_time_zero_at_its_peak(tmp_path, column, start):
    np.savetxt(tmp_path / "w.txt", column)
    assert io.read_wavelet(str(tmp_path / "w.txt"), 0.5).start == 0.5 * start
    assert io.read_wavelet(tmp_path / "w.txt", 0.5, causal=True).start == 0


def test_a_stored_result_of_version_1_opens():
    found = impedance.load(Path(__file__).parent / "stored" / "impedance-1.nc")
    assert found.impedance.shape == (2, 32) and found.status.tolist() == [0, 6] and not found.relative
    assert "dead" in found.warnings[0] and found.wavelet.dt == 0.004
    np.testing.assert_allclose(found.impedance[1], 5e6)


def test_the_usgs_line(cli, data, tmp_path):
    path = data / "seismic" / "usgs_npra_31_81_PR.sgy"
    assert cli("impedance", path, "--no-report", "-o", tmp_path / "out").code == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["relative"] and summary["rms_misfit"] < 0.25 * summary["rms_traces"]
    for ours, theirs in zip(headers(tmp_path / "out" / "relative_impedance.sgy", 6004), headers(path, 6004)):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")
def test_a_log_in_time_is_smoothed_at_its_own_step():
    traces, log = io.read_segy(EXAMPLES / "line.sgy"), io.read_las(EXAMPLES / "well.las")
    usual, fine = (
        impedance.invert(traces, ricker=25, background=given).background
        for given in (log, impedance.log_to_time(log, dt=0.001))
    )
    np.testing.assert_allclose(fine, usual, rtol=0.02)
