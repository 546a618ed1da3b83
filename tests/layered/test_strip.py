import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from jaxinv import InputError, SolveError, layered

PULSE = (1.3, 0.7, -0.4)
VELOCITY = np.array([1.0, 1.4, 1.1, 1.9, 1.6, 2.3, 2.0, 2.8])
THICKNESS = np.array([0.83, 1.07, 0.71, 1.63, 1.19, 1.51, 1.77])
RATIO = np.array([1.9, 0.6, 1.9 / 1.1, 1.4, 0.7, 1.5, 0.8])  # η = 0 at the third interface


def check(found, velocity, thickness, ratio, depth, rtol=1e-8):
    got = np.concatenate([found.velocity, found.thickness, found.ratio, [found.source_depth], found.pulse])
    np.testing.assert_allclose(got, np.concatenate([velocity, thickness, ratio, [depth], PULSE]), rtol=rtol)


@pytest.mark.parametrize(("numbers", "top"), [([0.4, 1.1], None), ([0.0, 1.0], None), ([0.9], 1.0)])
def test_eight_layers_one_without_a_first_order_reflection(numbers, top):
    jumps = layered.jumps(VELOCITY, THICKNESS, RATIO, 0.3, numbers, 11.0, pulse=PULSE)
    hidden = np.argmin(np.abs(jumps.times - 2 * np.sum(THICKNESS[:3] / VELOCITY[:3]) + 0.3))
    assert np.abs(jumps.values[hidden, -1, :2]).max() < 1e-14 < 0.1 < abs(jumps.values[hidden, -1, 2])
    found = layered.strip(jumps, top_velocity=top)
    check(found, VELOCITY, THICKNESS, RATIO, 0.3)
    assert found.reach == pytest.approx(THICKNESS.sum() + 2.8 * (5.65 - np.sum(THICKNESS / VELOCITY[:-1])))


def test_coinciding_arrivals_are_merged_and_told_apart():
    thickness = 0.5 * VELOCITY[:-1]  # every primary arrives with multiples
    assert layered.jumps(VELOCITY, thickness, RATIO, 0.2, [0.4, 1.1], 60.0).times.size == 120
    jumps = layered.jumps(VELOCITY, thickness, RATIO, 0.25, [0.4, 1.1], 9.0, pulse=PULSE)
    check(layered.strip(jumps), VELOCITY, thickness, RATIO, 0.25)


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([(1.0, 1.0), (2000.0, 0.05)]))
def test_random_media_in_any_units(seed, layers, scales):
    rng, (speed, second) = np.random.default_rng(seed), scales
    velocity, delay = speed * rng.uniform(1, 3, layers), second * rng.uniform(0.5, 1, layers - 1)
    medium = velocity, velocity[:-1] * delay, rng.uniform(0.4, 2.5, layers - 1), 0.4 * second * velocity[0]
    numbers = np.array([0.2, 0.8]) / (speed * second)
    check(
        layered.strip(layered.jumps(*medium, numbers, 2 * delay.sum() + second, pulse=PULSE)), *medium, 1e-7
    )


def test_a_short_record_gives_the_layers_that_it_reaches():
    found = layered.strip(layered.jumps(VELOCITY, THICKNESS, RATIO, 0.3, [0.4, 1.1], 3.5, pulse=PULSE))
    check(found, VELOCITY[:3], THICKNESS[:2], RATIO[:2], 0.3)


def test_jumps_are_those_of_the_exact_record():
    """The record of a smooth source is the jumps' polynomials convolved with it, up to terms in t³."""
    medium, dt, width = (VELOCITY[:4], THICKNESS[:3], RATIO[:3], 0.3), 0.002, 0.012
    time = dt * np.arange(3000)
    u = (time - 0.1) / width
    third = (3 * u - u**3) * np.exp(-(u**2) / 2) / (np.sqrt(2 * np.pi) * width**4)  # of a smoothed δ
    record = layered.forward(*medium, third, dt, 1.1)[0]
    jumps = layered.jumps(*medium, 1.1, 5.8)
    alone = np.minimum(np.diff(jumps.times, prepend=-1), np.diff(jumps.times, append=5.8)) > 0.13
    assert alone.sum() >= 5
    for arrival, values in zip(jumps.times[alone], jumps.values[alone, 0]):
        v = (time - 0.1 - arrival) / width
        near, v = np.abs(v) < 5, v[np.abs(v) < 5]
        bell = np.exp(-(v**2) / 2) / (np.sqrt(2 * np.pi) * width)
        shapes = [
            (v**2 - 1) * bell / width**2,
            -v * bell / width,
            bell,
            special.ndtr(v),
            v**0,
            v,
            v * special.ndtr(v) + width * bell,
        ]
        fitted = np.linalg.lstsq(np.transpose(shapes), record[near])[0]
        np.testing.assert_allclose(fitted[:3], values, atol=2e-3)


def regular(time):
    return 0.7 * np.exp(-time * 4 / 7) * np.cos(2 * time)


def test_pulse_from_a_layered_record():
    medium, time = (VELOCITY[:4], THICKNESS[:3], RATIO[:3], 0.303), 0.01 * np.arange(600)
    found = layered.strip(layered.jumps(*medium, [0.0, 1.0], 6.0, pulse=PULSE))
    arrivals = layered.jumps(*medium, 0.0, 6.0)
    lag, rate = time[:, None] - arrivals.times, -4 / 7 + 2j
    record = ((1.3 + 0.7 * ((np.exp(rate * lag) - 1) / rate).real) * (lag >= 0)) @ arrivals.values[:, 0, 0]
    pulse = layered.recover_pulse(record, 0.01, 0.0, found)
    assert pulse.size == 569 and np.abs(pulse - regular(time[:569])).max() < 1e-3


def test_pulse_from_a_dispersive_record():
    def impulse(t):
        return -1.5 * special.j0(1.8 * np.sqrt(t**2 - 0.2**2))

    time = 0.015 * np.arange(200)
    record = [
        1.3 * impulse(t) + integrate.quad(lambda s, t=t: impulse(s) * regular(t - s), 0.2, t)[0]
        if t > 0.2
        else 0
        for t in time
    ]
    found = layered.strip(layered.jumps([1.5], [], [], 0.3, [0.0, 1.2], 3.0, pulse=PULSE))
    pulse = layered.recover_pulse(record, 0.015, 1.2, found)
    assert np.abs(pulse - regular(time[: pulse.size])).max() < 1e-3


def test_messages():
    medium = VELOCITY[:3], THICKNESS[:2], RATIO[:2], 0.3
    with pytest.raises(InputError, match="equal λ².*top_velocity"):
        layered.strip(layered.jumps(*medium, [1.0, -1.0], 4.0))
    with pytest.raises(InputError, match="too short"):
        layered.strip(layered.jumps(*medium, [0.0, 1.0], 0.2))
    jumps = layered.jumps(*medium, [0.0, 1.0], 4.0)
    with pytest.raises(InputError, match="dead"):
        layered.strip(dataclasses.replace(jumps, values=jumps.values * [[1], [0]]))
    with pytest.raises(SolveError, match="No layered medium"):
        layered.strip(
            dataclasses.replace(jumps, values=jumps.values * (1 + 9 * (jumps.times > 1))[:, None, None])
        )
