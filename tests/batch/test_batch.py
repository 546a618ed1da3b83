import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from jaxinv import InputError
from jaxinv.batch import _cluster
from jaxinv.batch._jobs import collect
from jaxinv.core.files import locked
from tests.batch import toy

ROOT = Path(__file__).parents[2]


def inputs(folder, count=3, **special):
    folder.mkdir(parents=True)
    for name, content in ({f"s{n}": f"{n} 1" for n in range(count)} | special).items():
        (folder / f"{name}.csv").write_text(content)
    return folder


def statuses(outcomes):
    return {name: outcome.status for name, outcome in outcomes.items()}


def start(source, out):
    process = subprocess.Popen([sys.executable, "-m", "tests.batch.toy", source, out], cwd=ROOT, stdout=-1)
    with process.stdout:
        assert process.stdout.readline() == b"ready\n"
    return process


def test_one_bad_file_fails_alone_and_the_table_stays_text(tmp_path):
    source = inputs(tmp_path / "in", **{"=1+1": "bad", "README": "not data"})
    assert statuses(toy.batch(source, tmp_path / "out")) == {"=1+1": "failed"} | {
        f"s{n}": "done" for n in range(3)
    }
    table = pd.read_csv(tmp_path / "out/jobs.csv")
    assert table.job.tolist() == ["'=1+1", "s0", "s1", "s2"]
    assert table.total[1:].tolist() == [1, 2, 3]
    assert table.message[0] == "<b>bad</b> input"
    assert "&lt;b&gt;bad" in (tmp_path / "out/report.html").read_text()
    assert sorted(os.listdir(tmp_path / "out")) == [
        "jobs.csv",
        "report.html",
        "s0",
        "s1",
        "s2",
        "summary.json",
    ]


def test_only_what_changed_runs_again(tmp_path):
    source, out = inputs(tmp_path / "in", 4), tmp_path / "out"
    toy.batch(source, out)
    before = (source / "s0.csv").stat()
    (source / "s0.csv").write_text("7 1")  # the same size and time
    os.utime(source / "s0.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
    (source / "s1.csv").touch()
    (out / "s2/total.txt").unlink()
    (out / "s0/mine.txt").write_text("notes")
    again = toy.batch(source.rename(tmp_path / "moved"), out)
    assert statuses(again) == {"s0": "done", "s1": "kept", "s2": "done", "s3": "kept"}
    assert again["s0"].figures == {"total": 8}
    assert (out / "s0/mine.txt").read_text() == "notes"
    assert toy.batch(tmp_path / "moved", out, "--scale", "2")["s3"].figures == {"total": 8}
    assert set(statuses(toy.batch(tmp_path / "moved", out, "--scale", "2")).values()) == {"kept"}
    assert set(statuses(toy.batch(tmp_path / "moved", out, "--scale", "2", force=True)).values()) == {"done"}


def test_folders_that_are_not_ours_are_safe(tmp_path):
    source, out = inputs(tmp_path / "in", 2), inputs(tmp_path / "out/s0", 1).parent
    assert statuses(toy.batch(source, out)) == {"s0": "failed", "s1": "done"}
    with locked(out), pytest.raises(InputError, match="Another batch"):
        toy.batch(source, out)
    with pytest.raises(InputError, match="another folder"):
        toy.batch(source, source)


def test_globs_give_distinct_names(tmp_path):
    inputs(tmp_path / "a", 1, only="1"), inputs(tmp_path / "b", 1)
    jobs = collect([f"{tmp_path}/**/*.csv"], "sum", [], tmp_path / "out", toy.COMMANDS)
    assert [job.name for job in jobs] == ["only", "a-s0", "b-s0"]


def test_manifest(tmp_path):
    inputs(tmp_path / "in", 2, broken="bad")
    (tmp_path / "jobs.toml").write_text(
        '[defaults]\nscale = 2\n[[job]]\nname = "second"\ninput = "{out}/s1/total.txt"\n'
        '[[job]]\ninput = "in/*.csv"\noptions = { noise = [1, 2.5], dummy = [-1, "x"], report = false }\n'
        '[[job]]\nname = "blocked"\ninput = "{out}/broken/total.txt"\n'
        '[[job]]\nname = "plain"\ncommand = "other"\ninput = "in/s0.csv"\n',
        encoding="utf-8-sig",
    )
    outcomes = toy.batch(tmp_path / "jobs.toml", tmp_path / "out")
    assert " ".join(outcomes["s1"].job.options) == "--scale 2 --noise 1 2.5 --dummy -1 --dummy x --no-report"
    assert outcomes["plain"].job.options == ()
    assert outcomes["second"].figures == {"total": 2 * toy.PIECES * 4}
    assert outcomes["blocked"].message == "It needs broken, which failed."
    (tmp_path / "in/s1.csv").write_text("5")
    assert toy.batch(tmp_path / "jobs.toml", tmp_path / "out")["second"].figures == {
        "total": 2 * toy.PIECES * 10
    }


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ("[[job]\n", "line 1"),
        ("job = 3", r"\[\[job\]\]"),
        ('[[job]]\ncommand = "nope"', "job 1: 'nope' is not one of"),
        ("[[job]]\nscal = 2", "no option --scal. Is it --scale"),
        ('[[job]]\ninput = "none/*.csv"', "matches no data file"),
        ('[[job]]\nname = "a"\ninput = "1"\n[[job]]\nname = "A"\ninput = "2"', "Give each a name"),
        ('[[job]]\nname = "a"\ninput = "{out}/a/x"', "circle"),
    ],
)
def test_bad_manifests(tmp_path, manifest, message):
    (tmp_path / "jobs.toml").write_text(manifest)
    with pytest.raises(InputError, match=message):
        toy.batch(tmp_path / "jobs.toml", tmp_path / "out")


def test_twenty_kills(tmp_path):
    source, out, chance = inputs(tmp_path / "in", 150), tmp_path / "out", random.Random(0)
    runs, interrupted = {}, 0

    def check():
        for folder in out.glob("s*/"):
            assert (folder / "total.txt").read_text().split() == [
                f"{int(folder.name[1:]) + 1}.0"
            ] * toy.PIECES
            assert json.loads((folder / "summary.json").read_text())["outputs"] == ["total.txt"]
            run = json.loads((folder / "job.json").read_text())["run"]
            assert runs.setdefault(folder.name, run) == run, "a finished job ran again"

    for _ in range(20):
        process = start(source, out)
        while len(list(out.glob("s*/"))) == len(runs) and process.poll() is None:
            time.sleep(0.002)
        time.sleep(chance.uniform(0, 0.04))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        interrupted += any(out.glob(".jaxinv-partial-*/new/*"))
        check()
    assert interrupted >= 5
    final = statuses(toy.batch(source, out))
    assert {name for name, status in final.items() if status == "kept"} == set(runs)
    check()
    assert len(runs) == len(pd.read_csv(out / "jobs.csv")) == 150
    assert not list(out.glob(".*/new"))


def test_a_job_that_kills_the_process_blocks_no_other(tmp_path):
    source = inputs(tmp_path / "in", a="always")
    assert [start(source, tmp_path / "out").wait() for _ in range(2)] == [-signal.SIGKILL] * 2
    assert len(list(tmp_path.glob("out/s*/job.json"))) == 3


def test_each_worker_gets_one_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2, 5")
    assert _cluster.environments(2, _cluster.visible_gpus()) == [{"CUDA_VISIBLE_DEVICES": n} for n in "25"]
    assert all(each["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" for each in _cluster.environments(3, "25"))


def test_dask_matches_a_local_run_though_workers_die(tmp_path):
    import dask
    import distributed  # noqa: F401  (loads its settings first, or undoing ours would remove them all)
    import psutil

    source = inputs(tmp_path / "in", 12, s5="once 6", broken="bad")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        _cluster.connect(None, 2, "cpu") as client,
    ):
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = [
            c.laddr.ip for process in ours for c in process.net_connections() if c.status == "LISTEN"
        ]
        assert len(listening) >= 5 and set(listening) == {"127.0.0.1"}
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
        remote = toy.batch(source, tmp_path / "remote", scheduler=client.scheduler.address)
        assert (source / ".fuse").exists()
        killer = inputs(tmp_path / "killer", 1, a="always")
        outcomes = toy.batch(killer, tmp_path / "killed", scheduler=client.scheduler.address)
    assert statuses(outcomes) == {"a": "failed", "s0": "done"}
    local = toy.batch(source, tmp_path / "local")
    assert statuses(remote) == statuses(local)
    assert [outcome.figures for outcome in remote.values()] == [outcome.figures for outcome in local.values()]
    assert not list(tmp_path.glob("remote/.jaxinv*"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nothing"], "Error: nothing matches no data file."),
        (["examples/data/survey.csv", "--command", "fi"], "Error: --command: 'fi' is not one of"),
        (["nothing", "--workers", "1", "--scheduler", "x"], "Error: Pass --workers or --scheduler"),
    ],
)
def test_a_refusal_is_the_only_message_and_names_flags(cli, examples, words, message):
    result = cli("batch", *words, "-o", "out")
    assert result.code == 2 and result.err.startswith(message)


def test_a_foreign_table_is_refused_with_the_flag(cli, examples):
    Path("out").mkdir()
    Path("out/jobs.csv").touch()
    assert "Pass --force" in cli("batch", "examples/data/survey.csv", "-o", "out").err
