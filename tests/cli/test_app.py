import errno
import gc
import json
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinv
from jaxinv.cli._app import command_line
from jaxinv.io import output
from jaxinv.io.surveys.survey import read_survey


def leaves(parser):
    children = getattr(parser, "commands", {}).values()
    return [leaf for child in children for leaf in leaves(child)] or [parser]


@pytest.fixture
def probe(monkeypatch):
    """A command line with one more command, which reads a survey and then does what the test says."""
    import typer

    from jaxinv.cli import _app, _shared
    from jaxinv.cli._options import Force, Output

    after = []

    def mean(survey: output.Path, out: Output, force: Force = False) -> None:
        with output.job(out, "mean", [survey], force=force) as run:
            stations = read_survey(survey)
            run.summary |= {"height": stations.coordinates[2].mean(), "stations": stations.values.size}
            output.write_csv(run.path("values.csv"), {"value": stations.values})
            for action in after:
                action()

    app = _app.build()
    app.command("mean")(_shared._extended(mean))
    parser = typer.main.get_command(app)
    monkeypatch.setattr(_app, "command_line", lambda: parser)
    return after


@pytest.fixture
def survey(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z,g\n1000,2000,100,1\n1500,2000,300,2\n1700,2100,50,77\n")
    return tmp_path / "a.csv"


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys; from jaxinv.cli import main; main(['--version']); main(['--help']); "
        "main(['batch', '-h']);"
        "assert not {'jax', 'numpy', 'pandas', 'scipy', 'matplotlib', 'xarray', 'pyproj'} & set(sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).startswith(
        f"jaxinv {jaxinv.__version__}"
    )


def test_the_program_loads_one_command_and_leaves_dask_and_pyproj_alone(survey, tmp_path):
    code = (
        "import sys; from jaxinv.cli import info, main\n"
        "def work():\n"
        "    import xarray; from jaxinv import io\n"
        f"    io.read_survey({str(survey)!r})\n"
        "    grid = xarray.DataArray([[1.0]], {'northing': [0.0], 'easting': [0.0]})\n"
        f"    io.write_grid({str(tmp_path / 'a.nc')!r}, grid)\n"
        "work.__name__ = 'info'; info.info = work\n"
        "assert main() == 0\n"
        "assert not {'dask', 'distributed', 'pyproj', 'jaxinv.cli.fit'} & set(sys.modules)"
    )
    subprocess.check_call([sys.executable, "-c", code, "info"])
    assert (tmp_path / "a.nc").exists()


def test_a_call_from_python_leaves_the_garbage_collector_alone(cli):
    before = gc.get_freeze_count()
    assert cli("fit", "--help").code == 0 and gc.get_freeze_count() <= before


def test_every_command_takes_a_device():
    for command in leaves(command_line()):
        flags = [flag for parameter in command.params for flag in parameter.opts]
        assert flags.count("--device") == 1 and len(flags) == len(set(flags)), command.name


def test_info(cli):
    facts = json.loads(cli("info", "--json").out)
    assert facts["versions"]["jax"] == jax.__version__
    assert len(facts["devices"]) == jax.device_count()
    assert "Cache" in cli("info").out


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_devices_without_a_gpu(cli, probe, survey, tmp_path):
    assert "No GPU" in cli("mean", survey, "-o", tmp_path / "auto").err
    assert json.loads((tmp_path / "auto/summary.json").read_text())["device"] == "cpu"
    assert "No GPU" not in cli("mean", survey, "-o", tmp_path / "cpu", "--device", "cpu").err
    for command in (["mean"], ["batch", "--command", "mean"]):
        refused = cli(*command, survey, "-o", tmp_path / "gpu", "--device", "gpu")
        assert refused.code == 2 and "no GPU" in refused.err and not (tmp_path / "gpu").exists()
    assert cli("mean", tmp_path / "absent.csv", "-o", tmp_path / "none").err.count("\n") == 1


def test_hints_reach_the_reader_and_end_with_the_command(cli, probe, survey, tmp_path):
    assert cli("mean", survey, "-o", tmp_path / "out", "--unit", "z=ft", "--dummy", "77").code == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["height"], summary["stations"]) == (pytest.approx(60.96), 2)
    assert read_survey(survey).values.size == 3
    assert "known unit" in cli("mean", survey, "-o", tmp_path / "other", "--unit", "z=cubit").err


def raising(error):
    def action():
        raise error

    return action


@pytest.mark.parametrize(
    ("action", "code", "words"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), 130, "Interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "Interrupted"),
        (raising(OSError(errno.ENOSPC, "No space left on device")), 2, "disk is full"),
        (raising(MemoryError()), 2, "out of memory"),
        (raising(jaxinv.SolveError("no root")), 1, "no root"),
        (raising(KeyError("oops")), 3, "fault in jaxinv"),
    ],
)
def test_a_stopped_run_leaves_earlier_outputs_whole(cli, probe, survey, tmp_path, action, code, words):
    out = tmp_path / "out"
    cli("mean", survey, "-o", out)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    probe.append(action)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background shells ignore it
    result = cli("mean", survey, "-o", out, "--force", "--dummy", "77")
    signal.signal(signal.SIGINT, handler)
    assert result.code == code and words in result.err and "Traceback" not in result.err
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


def test_a_signal_waits_until_all_files_are_in_place(cli, probe, survey, tmp_path, monkeypatch):
    cli("mean", survey, "-o", tmp_path / "out")
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *names: (replace(*names), signal.raise_signal(signal.SIGTERM)))
    assert cli("mean", survey, "-o", tmp_path / "out", "--force", "--dummy", "77").code == 130
    assert json.loads((tmp_path / "out/summary.json").read_text())["stations"] == 2


def test_writes_that_really_fail(tmp_path):
    code = """
import resource, sys, pathlib, numpy as np, xarray as xr
from jaxinv import io
grid = xr.DataArray(np.random.default_rng(0).random((99, 99)), {"northing": range(99), "easting": range(99)})
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        with io.single_file(path, force=True) as new:
            io.write_csv(new, grid.values) if path.suffix == ".csv" else io.write_grid(new, grid)
    except OSError:
        print(path.suffix)
"""
    endings = [".asc", ".csv", ".grd", ".nc", ".tif"]
    for ending in endings:
        (tmp_path / f"a{ending}").write_text("earlier")
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).split() == endings
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 5


def test_csv_keeps_numbers_exact_and_text_inert(tmp_path):
    names = ["=1+1", "-1,5", 'a "b",\nc', "@x", None, "-2+3"]
    values = np.array([0.1 + 0.2, np.nan, 1e-300, -4, 5, 6])
    output.write_csv(tmp_path / "a.csv", {"+name": names, "value": values, "count": np.arange(6)})
    back = pd.read_csv(tmp_path / "a.csv", converters={"value": lambda cell: float(cell or "nan")})
    assert back["'+name"].fillna("").tolist() == ["'=1+1", "-1,5", 'a "b",\nc', "'@x", "", "'-2+3"]
    np.testing.assert_array_equal(back["value"], values)
    assert back["count"].tolist() == list(range(6))


def test_batch_runs_real_command_lines(cli, probe, survey, tmp_path):
    (tmp_path / "b.csv").write_text("x,y,z,g\n1000,2000,100,1\n1500,2000,300,oops\n1600,2000,300,3\n")
    line = ("batch", tmp_path, "--command", "mean", "-o", tmp_path / "out", "--dummy", "77", "--dummy", "-5")
    assert cli(*line).code == 1
    table = pd.read_csv(tmp_path / "out/jobs.csv", index_col="job")
    assert (table.stations["a"], table.warnings["a"]) == (2, 1)
    assert "row 3" in table.message["b"]
    (tmp_path / "b.csv").write_text(survey.read_text())
    result = cli(*line)
    assert result.code == 0 and "1 done, 1 kept" in result.err
    assert cli(*line, "--dumy", "1").code == 2
