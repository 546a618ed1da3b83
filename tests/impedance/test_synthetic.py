import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxinv import InputError, JaxinvWarning, impedance

DT = 0.002
STEP = np.repeat([4e6, 5e6], 100)


def ricker(time):
    return (1 - 2 * (np.pi * 30 * time) ** 2) * np.exp(-((np.pi * 30 * time) ** 2))


EXACT = np.log(1.25) / 2 * ricker(DT * (np.arange(200) - 99.5))


@pytest.mark.parametrize("samples", [60, 61, 62, 63])
def test_length_changes_neither_timing_nor_amplitude(samples):
    centred, on_sample = (
        ricker(DT * (np.arange(samples) - zero)) for zero in ((samples - 1) / 2, samples // 2)
    )
    for wavelet in (impedance.ricker(30, DT, samples=samples), centred, on_sample):
        np.testing.assert_allclose(impedance.synthetic(STEP, wavelet), EXACT, atol=1e-5)


@given(st.floats(0.0004, 0.004), st.floats(-0.09, -0.06))
def test_a_wavelet_of_any_step_is_resampled(step, start):
    wavelet = impedance.Wavelet(ricker(np.arange(start, 0.07, step)), step, start)
    np.testing.assert_allclose(impedance.synthetic(STEP, wavelet, dt=DT), EXACT, atol=1e-4)


def test_phase_rotation():
    analytic = signal.hilbert(ricker(DT * np.arange(-500, 500)))[450:551]
    np.testing.assert_allclose(
        impedance.ricker(30, DT, phase=40).values, (analytic * np.exp(0.4j * np.pi / 1.8)).real, atol=1e-5
    )


def test_estimated_wavelets():
    rng = np.random.default_rng(0)
    model = 5e6 * np.exp(np.cumsum(rng.normal(0, 0.02, (60, 600)), axis=1))
    traces = impedance.synthetic(model, impedance.ricker(30, DT))
    odd, even = (impedance.statistical_wavelet(traces, DT, samples=samples) for samples in (61, 62))
    assert np.abs(odd.values - ricker(odd.times)).max() < 0.06
    np.testing.assert_allclose(impedance.synthetic(STEP, odd), impedance.synthetic(STEP, even), atol=1e-12)

    rotated = impedance.ricker(30, DT, samples=61, phase=50)
    late = impedance.Wavelet(700 * rotated.values, DT, rotated.start + 3 * DT)
    trace = impedance.synthetic(model[0], late)
    trace += 0.1 * trace.std() * rng.standard_normal(600)
    log = np.where(np.arange(600) < 80, np.nan, model[0])
    for samples in (61, 62):
        tie = impedance.well_wavelet(trace, log, DT, samples=samples)
        expected = impedance.synthetic(STEP, late)
        assert np.abs(impedance.synthetic(STEP, tie.wavelet) - expected).max() < 0.05 * np.abs(expected).max()
        assert tie.correlation > 0.98
    with pytest.warns(JaxinvWarning, match="does not tie"):
        impedance.well_wavelet(traces[1], log, DT)


def test_depth_to_time_in_a_linear_gradient():
    depth = np.arange(2000.0, 99.9, -0.5)
    velocity = 1500 + 0.8 * depth
    log = impedance.log_to_time(depth, velocity, np.full(depth.size, 2000.0), DT, top_time=0.1301)
    np.testing.assert_allclose(log.time, 0.1301 + 2.5 * np.log((1500 + 0.8 * log.depth) / 1580), atol=1e-7)
    np.testing.assert_allclose(log.impedance[1:-1], 2000 * (1500 + 0.8 * log.depth[1:-1]), rtol=1e-5)
    assert log.time[0] == pytest.approx(0.132)


def test_the_end_of_the_density_log_is_no_reflector():
    depth = np.arange(0, 500.0)
    with pytest.warns(JaxinvWarning, match="Gardner"):
        log = impedance.log_to_time(depth, np.full(500, 2000.0), np.where(depth < 250, np.nan, 2500.0), DT)
    np.testing.assert_allclose(log.impedance, 5e6)
    with pytest.raises(InputError, match="Mark nulls"):
        impedance.log_to_time(depth, np.where(depth == 7, -999.25, 2000.0), None, DT)
