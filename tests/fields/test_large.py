"""The fast solver and line data."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxinv import SolveError
from jaxinv.fields import Parameters, _arguments, fit
from jaxinv.fields.covariance import _sums
from jaxinv.fields.lines import _detection, _geometry
from jaxinv.fields.solvers import _fast
from tests.fields.surveys import error, flown, gravity, interior, magnetic, misplaced, noisy, rms, stations

POINTS = interior(250)
AT = [
    np.r_[wide, 5000 + close / 8] for wide, close in zip(stations(1500), stations(1500, 1))
]  # sparse beside dense
AT[2][1500:] -= 5000
VALUES, NOISE = noisy(gravity(AT))
FIXED = Parameters(np.array([700.0, 2500]), np.array([[0.2, 0.1], [0.3, 0.05]]), NOISE)


@pytest.mark.main
def test_fast_and_dense_agree(monkeypatch):
    fast, dense = (fit(AT, VALUES, parameters=FIXED, solver=solver) for solver in ("fast", "dense"))
    assert fast.summary["iterations"] < 40
    direct = fast.predict(AT)
    assert np.abs(direct - dense.predict(AT)).max() < 0.1 * NOISE
    ratio = fast.standard_error(POINTS) / dense.standard_error(POINTS)
    assert ratio.min() > 0.9 and np.median(ratio) < 1.4
    assert rms(fast.residuals().leave_one_out - dense.residuals().leave_one_out) < 0.3 * NOISE
    monkeypatch.setattr(_sums, "_DIRECT", (0, 0))
    assert 0 < np.abs(fast.predict(AT) - direct).max() < 3e-4 * np.abs(direct).max()


@pytest.mark.slow
def test_gradients_in_the_values_on_the_fast_path(x64):
    def gradient(solver):
        return jax.grad(lambda v: fit(AT, v, parameters=FIXED, solver=solver).predict(POINTS).sum())(VALUES)

    dense = gradient("dense")
    np.testing.assert_allclose(gradient("fast"), dense, atol=1e-3 * np.abs(dense).max())


@pytest.mark.slow
def test_a_joint_fit_on_the_fast_path():
    at = stations(600)
    options = {
        "gradients": {"g_ez": gravity(at, "g_ez")},
        "parameters": dataclasses.replace(FIXED, noise=[0.01, 0.2]),
    }
    fast, dense = (fit(at, gravity(at), solver=s, **options).predict(POINTS) for s in ("fast", "dense"))
    assert np.abs(fast - dense).max() < 1e-3


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(_fast, "_STEPS", 1)
    with pytest.raises(SolveError, match="converge"):
        fit(AT, VALUES, parameters=FIXED, solver="fast")


def test_lines_are_found_averaged_and_levelled():
    (east, north, up), line = flown(31, 400)
    (tie_north, tie_east, tie_up), tie = flown(4, 400)
    at, line = (
        (np.r_[east, 1500 + 0.75 * tie_east], np.r_[north, tie_north], np.r_[up, tie_up]),
        np.r_[line, 31 + tie],
    )
    levels = np.random.default_rng(3).normal(0, 3, 35)
    values, noise = noisy(magnetic(at, (60, 20)))
    values += levels[line]
    values[5000] += 40 * noise
    model = fit(at, values)
    assert model.summary["fitted_points"] < line.size / 3
    residuals = model.residuals()
    np.testing.assert_array_equal(residuals.line, line + 1)
    assert np.std(np.array(list(residuals.lines.values())) - levels) < 0.3 * levels.std()
    assert residuals.suspect[5000] and residuals.suspect.mean() < 0.02
    assert np.median(np.abs(residuals.residual)) == pytest.approx(0.6745 * noise, rel=0.25)
    assert error(model.predict(POINTS) - levels.mean(), magnetic(POINTS, (60, 20))) < 0.015
    assert 0.5 * levels.std() < residuals.line_validation < 2 * levels.std()


def test_scattered_and_gridded_stations_are_not_taken_for_lines():
    for at in (stations(2000), flown(60, 60)[0]):
        assert _detection.detect(_arguments.survey(at, at[2], None, None, None)[1].stations) is None


@pytest.mark.slow
def test_stations_with_a_neighbouring_lines_coordinates_are_flagged():
    at, values, lines, wrong = misplaced()
    residuals = fit(at, values, lines=lines).residuals()
    assert residuals.suspect[wrong].all() and residuals.suspect.sum() < 50
    assert np.abs(residuals.level_error).max() < 0.1  # the lines have none, and the noise is 0.07 nT


@pytest.mark.parametrize("angle", [0, 35, 90])
def test_readings_off_their_line_are_found_at_any_heading(angle):
    at, values, lines, wrong = misplaced()
    turned = (at[0] + 1j * at[1]) * np.exp(1j * np.radians(angle))
    stations = _arguments.survey((turned.real, turned.imag, at[2]), values, None, lines, None)[1].stations
    assert set(np.flatnonzero(_geometry.off_line(stations))) == set(wrong)
    shuffled = stations._replace(line=np.random.default_rng(0).permutation(stations.line))
    assert not _geometry.off_line(shuffled).any()


@pytest.mark.slow
def test_four_devices_give_the_results_of_one(tmp_path, monkeypatch):
    """CG runs to convergence here: where it stops by default, rounding moves it by 0.02 of the noise.

    The product is held to float64 too: that in float32 rounds differently on each number of devices.
    """
    monkeypatch.setattr(_fast, "_PRODUCT", 1e-4)
    monkeypatch.setattr(_fast, "_RESIDUAL", 1e-4)
    code = (
        "import jax, numpy as np; from tests.fields.test_large import *; assert jax.device_count() == 4\n"
        "from jaxinv.fields.solvers import _fast\n"
        "_fast._RESIDUAL = _fast._PRODUCT = 1e-4; model = fit(AT, VALUES, parameters=FIXED, solver='fast')\n"
        f"np.save({str(tmp_path / 'four')!r}, [model.predict(POINTS), model.standard_error(POINTS)])"
    )
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True, timeout=300)
    model = fit(AT, VALUES, parameters=FIXED, solver="fast")
    expected = [model.predict(POINTS), model.standard_error(POINTS)]
    np.testing.assert_allclose(np.load(tmp_path / "four.npy"), expected, atol=1e-3 * NOISE)
