import chex
import jax
import numpy as np
import pytest

from jaxinv import InputError, JaxinvWarning, Status, impedance
from jaxinv.impedance import _solve
from jaxinv.io.seismic.las import read_las

DT = 0.004
WAVELET = impedance.ricker(25, DT)


def survey(shape, samples=128, noise=0.1, alike=False):
    """Blocky impedance, its background, noisy traces and their noise level."""
    rng = np.random.default_rng(0)
    size = (samples,) if alike else (*shape, samples)
    bed = np.cumsum(rng.random(size) < 0.06, axis=-1)
    model = np.broadcast_to(
        5e6 * np.exp(np.take_along_axis(rng.normal(0, 0.12, size), bed, -1)), (*shape, samples)
    )
    clean = impedance.synthetic(model, WAVELET)
    level = noise * clean.std()
    return model, impedance.background(model, DT), clean + level * rng.standard_normal(clean.shape), level


def error(found, model):
    return np.sqrt(np.mean(np.log(found / model) ** 2))


@pytest.mark.main
def test_smooth_and_blocky_choose_their_own_alpha():
    model, trend, traces, level = survey((16,))
    smooth, blocky = (impedance.invert(traces, WAVELET, background=trend, blocky=b) for b in (False, True))
    assert smooth.noise == pytest.approx(level, rel=0.08) and not smooth.relative and not blocky.status.any()
    assert error(blocky.impedance, model) < 0.7 * error(smooth.impedance, model) < 0.35 * error(trend, model)
    assert 0.7 < np.std(traces - impedance.synthetic(smooth.impedance, WAVELET)) / level < 1.2
    for result, kind in ((smooth, False), (blocky, True)):
        for factor in (0.1, 10):
            other = impedance.invert(
                traces, WAVELET, background=trend, blocky=kind, alpha=factor * result.alpha
            )
            assert error(other.impedance, model) > error(result.impedance, model)


def test_without_a_background_the_result_is_relative():
    model, trend, traces, _ = survey((16,))
    found = impedance.invert(traces, WAVELET)
    band = found.impedance - np.log(impedance.background(np.exp(found.impedance), DT))
    assert found.relative and np.corrcoef(band.ravel(), np.log(model / trend).ravel())[0, 1] > 0.85


def test_bad_traces_spoil_no_other():
    _, trend, traces, _ = survey((16,))
    plan = impedance.plan(traces, WAVELET, background=trend, blocky=True)
    spoiled = traces.copy()
    spoiled[3], spoiled[7, 50] = 0, np.nan
    with pytest.warns(JaxinvWarning, match="1 of 16 traces (are dead|hold NaN)"):
        whole, found = (impedance.solve(plan, part, background=trend) for part in (traces, spoiled))
    good = found.status == Status.OK
    assert found.status[[3, 7]].tolist() == [Status.TOO_FEW_DATA, Status.NOT_FINITE] and good.sum() == 14
    np.testing.assert_allclose(found.impedance, np.where(good[:, None], whole.impedance, trend), rtol=1e-10)
    with pytest.warns(JaxinvWarning) as caught:
        impedance.invert(spoiled, WAVELET, background=trend)
    assert ["trace 4" in str(caught[0].message), "trace 8" in str(caught[1].message)] == [True, True]


@pytest.mark.parametrize("shape", [(600,), (9, 90)])
@pytest.mark.slow
def test_lateral_smoothing_lowers_the_error_and_shows_no_seams(shape, monkeypatch):
    model, trend, traces, _ = survey(shape, samples=64, noise=0.6, alike=True)
    traces = traces.astype(np.float32)
    apart, tiled = (
        impedance.invert(traces, WAVELET, background=trend, lateral=n).impedance for n in (0, 1.5)
    )
    assert tiled.dtype == np.float32 and error(tiled, model) < 0.9 * error(apart, model)
    monkeypatch.setattr("jaxinv.impedance._stream._HALO", 1000)
    whole = impedance.invert(traces, WAVELET, background=trend, lateral=1.5).impedance
    np.testing.assert_allclose(tiled, whole, rtol=1e-3)


def test_messages():
    _, trend, traces, _ = survey((16,))
    for data, options, message in [
        (1e4 * traces, {}, "Scale the wavelet"),
        (0 * traces, {}, "Every trace is dead"),
        (traces, {"background": trend[:, :100]}, "broadcasts"),
        (traces, {"background": -trend}, "positive impedance"),
        (traces, {"noise": 0}, "noise must be positive"),
        (traces[:, :5], {}, "16 or more"),
        (traces, {"lateral": 50}, "^lateral is a length"),
        (traces, {"cutoff": 5}, "cutoff is for traces from io.read_segy"),
    ]:
        with pytest.raises(InputError, match=message):
            impedance.invert(data, WAVELET, **options)
    with pytest.raises(InputError, match="needs a wavelet"):
        impedance.invert(traces)


def test_new_traces_of_a_like_number_do_not_trace_again(monkeypatch):
    chex.clear_trace_counter()
    counted = jax.jit(chex.assert_max_traces(_solve.solve_block.__wrapped__, n=1))
    monkeypatch.setattr(_solve, "solve_block", counted)
    _, trend, whole, _ = survey((16,))
    plan = impedance.plan(whole, WAVELET, background=trend)
    monkeypatch.setattr("jaxinv.impedance._plan.plan", lambda *_, **__: plan)
    for traces in (whole[:11], whole):
        assert impedance.invert(traces, WAVELET, background=trend[0]).impedance.shape == traces.shape


@pytest.mark.parametrize("shape", [(), (4, 4), (2, 2, 4)])
def test_results_of_any_shape_are_drawn_and_stored(shape, tmp_path):
    _, trend, traces, _ = survey(shape)
    found = impedance.invert(traces, WAVELET, background=trend if shape else None)
    assert len(found.plot().axes) == (6 if shape else 2) and len(repr(found)) < 110
    assert found.summary["rms_misfit"] < 0.15 * found.summary["rms_traces"]
    found.save(str(tmp_path / "a.nc"))
    again = impedance.load(str(tmp_path / "a.nc"))
    assert again.to_xarray().identical(found.to_xarray()) and again.summary == found.summary
    np.testing.assert_array_equal(again.impedance, found.impedance)
    assert again.relative == (not shape) and again.time[1] == DT


def test_a_batch_of_jax_arrays_is_drawn_and_labelled(tmp_path):
    _, trend, traces, _ = survey((16,))
    plan = impedance.plan(traces, WAVELET, background=trend)
    found = jax.vmap(lambda trace: impedance.solve(plan, trace, background=trend[0]))(traces)
    np.testing.assert_array_equal(found.plot().axes[0].images[0].get_array().T, found.impedance)
    found.report(tmp_path / "a.html")
    assert "16, of 128 samples" in (tmp_path / "a.html").read_text() and "16 of 16 OK" in repr(found)
    found.to_xarray().to_netcdf(tmp_path / "a.nc")
    assert found.to_xarray()["impedance"].dims == ("trace", "time")


@pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")
def test_f03_is_no_worse_than_the_best_damping(data):
    """Damped least squares with a centred derivative, which is PyLops' `PoststackInversion`."""
    well = read_las(data / "seismic" / "F03-02.las")
    assert np.isfinite(well.velocity).sum() == 12081 and np.all(np.diff(well.depth) > 0)
    model = impedance.log_to_time(well.depth, well.velocity, well.density, DT).impedance
    trend, clean = impedance.background(model, DT), impedance.synthetic(model, WAVELET)
    traces = clean + 0.1 * clean.std() * np.random.default_rng(0).standard_normal((16, model.size))
    matrix = np.array(
        [np.convolve(np.gradient(row) / 2, WAVELET.values, "same") for row in np.eye(model.size)]
    ).T
    left, singular, right = np.linalg.svd(matrix)
    projected = (traces - matrix @ np.log(trend)) @ left
    best = min(
        error(trend * np.exp(projected * singular / (singular**2 + damping) @ right), model)
        for damping in np.geomspace(1e-5, 1, 40)
    )
    assert error(impedance.invert(traces, WAVELET, background=trend).impedance, model) <= best
