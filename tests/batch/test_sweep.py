import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, aerosol, batch, fields, io
from jaxinv.batch import _sweep, sweep
from jaxinv.fields.validation import withhold
from tests.fields.surveys import gravity, noisy, rms, stations

SAMPLES = Path(__file__).parents[2] / "examples" / "data"
GRID = {"a": np.linspace(1, 2, 7), "b": np.arange(5.0)}


def wave(a, b, size=2000):
    x = jnp.linspace(0, 1, size)
    return {"mean": jnp.sort(jnp.sin(a * x + b)).mean(), "ends": jnp.sin(a * jnp.array([0, 1]) + b)}


def expected(size=2000):
    return np.sin(GRID["a"][:, None, None] * np.linspace(0, 1, size) + GRID["b"][:, None]).mean(axis=2)


def test_the_result_is_labelled_and_plotted(tmp_path):
    result = sweep(
        wave, GRID | {"size": [10, 20]}, static=["size"], dims={"ends": ["end"]}, plot=tmp_path / "p.png"
    )
    assert result.ends.dims == ("a", "b", "size", "end") and (tmp_path / "p.png").read_bytes()[1:4] == b"PNG"
    np.testing.assert_allclose(result["mean"].sel(size=20), expected(20), atol=1e-14)


def test_pieces_that_fit_memory_give_the_whole(monkeypatch):
    pieces, plan = [], _sweep._plan
    monkeypatch.setattr(_sweep, "_plan", lambda *given: pieces.append(plan(*given)) or pieces[-1])
    np.testing.assert_allclose(sweep(wave, GRID, memory_gb=2e-4)["mean"], expected(), atol=1e-14)
    assert np.prod(pieces[0][0]) < 35


@pytest.mark.parametrize(("shared", "first"), [("nothing", 1), ("product", 3), ("factorization", 3)])
def test_large_factorizations_are_taken_one_by_one_unless_work_is_shared(monkeypatch, shared, first):
    pieces, plan = [], _sweep._plan
    monkeypatch.setattr(_sweep, "_plan", lambda *given: pieces.append(plan(*given)) or pieces[-1])
    monkeypatch.setattr(_sweep, "_LARGE_MATRIX", 8 * 20**2)
    root = np.random.default_rng(0).normal(size=(20, 20))
    gram, grid = root @ root.T, {"a": np.array([0.1, 1, 10]), "b": np.arange(2.0)}

    def log_determinant(a, b):
        factor = jnp.linalg.cholesky(jnp.asarray(gram)) if shared == "factorization" else jnp.asarray(root)
        matrix = gram if shared == "nothing" else factor @ factor.T
        return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix + a * jnp.eye(20)))).sum() + b

    with jax.default_device(jax.devices("cpu")[0]):
        found = sweep(log_determinant, grid).value
    exact = np.log(np.linalg.eigvalsh(gram) + grid["a"][:, None]).sum(axis=1)[:, None] + grid["b"]
    np.testing.assert_allclose(found, exact, rtol=1e-12)
    assert jax.default_backend() != "cpu" or pieces[0][0] == [first, 2]


def test_four_devices_give_the_results_of_one(tmp_path):
    code = (
        "import jax; from tests.batch.test_sweep import *; assert jax.device_count() == 4\n"
        "np.testing.assert_allclose(sweep(wave, GRID)['mean'], expected(), atol=1e-14)\n"
        f"import pathlib; test_a_survey_sweep_equals_separate_fits(pathlib.Path({str(tmp_path)!r}))"
    )
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True, timeout=300)


@pytest.mark.main
def test_a_survey_sweep_equals_separate_fits(tmp_path):
    at = np.array(stations(300))
    values, held = noisy(gravity(at))[0], withhold(300, None, 0)
    io.write_csv(tmp_path / "a.csv", dict(zip(("easting", "northing", "height", "gravity"), [*at, values])))
    with pytest.warns(JaxinvWarning, match="best depth is at an end of its range. Widen depth"):
        swept = batch.sweep_survey(
            io.read_survey(tmp_path / "a.csv"), depth=[500, 2000], damping=np.geomspace(1e-6, 1, 7)
        )
    result = swept.to_xarray()
    swept.report(tmp_path / "a.html")
    assert repr(swept) == "Sweep(2 depth by 7 damping)" and "Widen depth" in (tmp_path / "a.html").read_text()
    assert (
        swept.facts["best_withheld_rms"] == swept.to_pandas().withheld_rms.min()
        and len(swept.plot().axes) == 2
    )
    for depth, damping in ((0, 0), (1, 2), (1, 6)):
        point = result.isel(depth=depth, damping=damping)
        parameters = fields.Parameters([float(point.depth)], [[1, 0]], float(point.damping) ** 0.5)
        misses = (
            fields.fit(at[:, ~held], values[~held], parameters=parameters).predict(at[:, held]) - values[held]
        )
        assert float(point.withheld_rms) == pytest.approx(rms(misses), rel=1e-4)


def test_depths_in_one_batch_of_banded_solves_equal_separate_fits(tmp_path):
    """In a process of its own, because batched triangular solves that run at once can deadlock a CPU."""
    at = np.array(stations(1300))
    values, held = noisy(gravity(at))[0], withhold(1300, None, 0)
    io.write_csv(tmp_path / "a.csv", dict(zip(("easting", "northing", "height", "gravity"), [*at, values])))
    start = "import sys; from jaxinv.cli import main; sys.exit(main())"
    words = "sweep survey a.csv -o out --depth 200:5000:6 --damping 1e-6:1:13 --no-report"
    subprocess.run([sys.executable, "-c", start, *words.split()], cwd=tmp_path, check=True, timeout=300)
    point = xr.load_dataset(tmp_path / "out" / "sweep.nc").isel(depth=3, damping=4)
    parameters = fields.Parameters([float(point.depth)], [[1, 0]], float(point.damping) ** 0.5)
    model = fields.fit(at[:, ~held], values[~held], parameters=parameters, keep_suspects=True)
    assert float(point.withheld_rms) == pytest.approx(
        rms(model.predict(at[:, held]) - values[held]), rel=1e-4
    )


def test_the_command_sweeps_alpha(cli, tmp_path):
    A = np.random.default_rng(0).normal(size=(8, 5))
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", np.arange(8.0))
    files = (tmp_path / "A.npy", tmp_path / "b.npy")
    assert (
        cli("sweep", "linear", *files, "-o", tmp_path / "o", "--alpha", "0.01:1:3", "--no-report").code == 0
    )
    found = xr.load_dataset(tmp_path / "o" / "sweep.nc").x[1]
    np.testing.assert_allclose(found, np.linalg.solve(A.T @ A + 0.1 * np.eye(5), A.T @ np.arange(8.0)))
    np.testing.assert_allclose(
        found, batch.sweep_linear(A, np.arange(8.0), alpha=[0.01, 0.1, 1]).dataset.x[1]
    )
    assert pd.read_csv(tmp_path / "o" / "sweep.csv").status.tolist() == ["OK"] * 3
    assert json.loads((tmp_path / "o" / "summary.json").read_text())["unknowns"] == 5
    result = cli("sweep", "linear", *files, "-o", tmp_path / "p", "--alpha", "1:2")
    assert result.code == 2 and "FIRST:LAST:COUNT" in result.err


@pytest.mark.slow
def test_the_aerosol_sweep_takes_the_chosen_channels(cli, examples):
    file = "examples/data/photometer.csv"
    spectra = io.read_spectra(file)
    channels = np.round(1000 * np.median(spectra.wavelength, axis=0))[:4].tolist()
    flags = ["--real", 1.45, "--imag", 0.01, "--method", "smooth", "--channels", ",".join(map(str, channels))]
    assert cli("sweep", "aerosol", file, "-o", "out", "--no-report", *flags).code == 0
    chosen = aerosol.retrieve(
        aerosol.prepare(spectra, channels=channels), method="smooth", index=1.45 + 0.01j
    )
    assert pd.read_csv("out/sweep.csv").fine_volume[0] == pytest.approx(
        np.nanmedian(chosen.fine_volume), rel=1e-3
    )


def test_points_that_fail_are_warned_of():
    with pytest.warns(JaxinvWarning, match="NaN for value"):
        sweep(lambda a: jnp.sqrt(a), {"a": [-1.0, 1.0]})


@pytest.mark.parametrize(
    ("parameters", "message"), [({}, "at least one"), ({"a": 1}, "list"), ({"a": []}, "no values")]
)
def test_bad_grids(parameters, message):
    with pytest.raises(InputError, match=message):
        sweep(wave, parameters)


def test_a_survey_sweep_keeps_the_warnings_of_its_survey():
    survey = dataclasses.replace(io.read_survey(SAMPLES / "survey.csv"), warnings=("A row was dropped.",))
    assert batch.sweep_survey(survey, depth=[1000], damping=[1e-3]).warnings == survey.warnings


def test_total_optical_depths_are_not_swept_as_aerosol():
    totals = dataclasses.replace(io.read_spectra(SAMPLES / "photometer.csv"), total=True)
    with pytest.raises(InputError, match="holds total optical depths"):
        batch.sweep_aerosol(totals, real=[1.45], imag=[0.01])


@pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")
def test_only_status_codes_count_as_failures():
    assert sweep(lambda a: {"status": a > 0}, {"a": [1.0, 2.0]}).status.all()
    assert sweep(lambda status: 2 * status, {"status": [1, 2]}).value.values.tolist() == [2, 4]
    with pytest.warns(JaxinvWarning, match="failed for 1 of 2"):
        sweep(lambda a: {"status": a}, {"a": [0, 1]})
