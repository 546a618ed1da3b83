"""Many small fits share the cores among processes. The toy command stands for the fit, but in the last test."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from jaxinv import batch, fields, io
from jaxinv.batch import _side_by_side
from jaxinv.batch._jobs import collect
from jaxinv.batch._run import run_batch
from jaxinv.batch._store import Settings
from tests.batch import toy
from tests.batch.test_batch import ROOT, inputs

pytestmark = pytest.mark.skipif(not _side_by_side.shares(24), reason="needs Linux, two cores and 4 GB")


def runner(arguments):
    """Prints its process, and has a job that is too large for a share of the memory or that kills a helper."""
    helper, name = "sched_setaffinity" in sys.orig_argv[-1], os.path.basename(arguments[1])
    if helper and name == "large.csv":
        return 2, "Error: too little memory"
    if helper and name == "deadly.csv":
        os.kill(os.getpid(), signal.SIGKILL)
    os.write(1, b"a library's remark\n")
    code, printed = toy.runner(arguments)
    return code, printed or f"{os.getpid()}"


def run(source, out):
    jobs = collect([str(source)], "fit", [], out, {"fit": toy.COMMANDS["sum"]})
    return {each.job.name: each.status for each in run_batch(jobs, Settings(out, runner), cpu=True)}


def processes(out):
    return {path.parent.name: int(json.loads(path.read_text())["log"][0]) for path in out.glob("*/job.json")}


def alive(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_what_fails_in_a_helper_runs_alone(tmp_path):
    source = inputs(tmp_path / "in", 24, large="1", deadly="1", wrong="bad", long="1 " * 300_000)
    statuses = run(source, tmp_path / "out")
    assert statuses.pop("wrong") == "failed" and list(statuses.values()) == ["done"] * 27
    ran = processes(tmp_path / "out")
    assert {name for name, pid in ran.items() if pid == os.getpid()} == {"large", "deadly", "long"}
    assert [pid for pid in set(ran.values()) if alive(pid)] == [os.getpid()]
    assert (tmp_path / "out/s7/total.txt").read_text().split() == ["8.0"] * toy.PIECES


def test_few_jobs_or_little_memory_take_one_process(monkeypatch):
    assert sorted(sum(_side_by_side.shares(24), [])) == sorted(os.sched_getaffinity(0))
    assert not _side_by_side.shares(23)
    monkeypatch.setenv("JAXINV_MEMORY_GB", "3")
    assert not _side_by_side.shares(1000)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_helpers_end_with_the_batch_and_it_resumes(tmp_path, how):
    source, out = inputs(tmp_path / "in", 200), tmp_path / "out"
    code = (
        f"import signal, sys, pathlib, {__name__} as test; signal.signal(2, signal.default_int_handler); "
        "test.run(*map(pathlib.Path, sys.argv[1:]))"
    )
    with subprocess.Popen([sys.executable, "-c", code, source, out], cwd=ROOT) as process:
        while len(set(processes(out).values())) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(how)
    deadline = time.monotonic() + 30
    while any(map(alive, processes(out).values())):
        assert time.monotonic() < deadline
    finished = processes(out)
    assert 2 <= len(finished) < 200
    assert {name for name, status in run(source, out).items() if status == "kept"} == set(finished)
    assert len(processes(out)) == 200 and not list(out.glob(".*/new"))


@pytest.mark.slow
def test_fits_side_by_side_are_those_of_one_process(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    for seed in range(4):
        made = fields.synthetic_survey(150, seed)
        columns = zip(("easting", "northing", "height", "gravity"), [*made.coordinates, made.values])
        io.write_csv(tmp_path / f"in/{seed}.csv", dict(columns))
    options = {"options": ["--no-report", "--no-grid"], "device": "cpu"}
    batch.run(tmp_path / "in", tmp_path / "one", **options)
    monkeypatch.setattr(_side_by_side, "_JOBS", 2)
    monkeypatch.setattr("jaxinv.batch._run.execute", None)  # so this process can run no job
    assert (batch.run(tmp_path / "in", tmp_path / "two", **options).status == "ok").all()
    for seed in range(4):
        one, two = (pd.read_csv(tmp_path / f"{name}/{seed}/residuals.csv") for name in ("one", "two"))
        np.testing.assert_allclose(one.predicted, two.predicted, atol=1e-4)
