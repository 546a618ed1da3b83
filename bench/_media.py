"""Seeded random layered media and their noisy records."""

from typing import NamedTuple

import numpy as np

from jaxinv import layered

DT, SAMPLES = 0.002, 1024


class Case(NamedTuple):
    velocity: np.ndarray
    thickness: np.ndarray
    ratio: np.ndarray
    source_depth: float
    wavelet: np.ndarray
    wavenumbers: np.ndarray
    records: np.ndarray


def mixed_phase(rng: np.random.Generator, frequency: float) -> np.ndarray:
    """A Gaussian wave packet of random phase, followed by a weaker copy of random sign."""
    time = np.arange(SAMPLES) * DT * frequency
    width, phase = rng.uniform(0.35, 0.6), rng.uniform(0, 2 * np.pi)

    def packet(lag: np.ndarray) -> np.ndarray:
        return np.exp(-((lag / width) ** 2) / 2) * np.cos(2 * np.pi * lag + phase)

    time -= 4 * width
    return packet(time) + rng.uniform(-0.6, 0.6) * packet(time - rng.uniform(0.3, 0.9))


def random_case(seed: int, *, layers: int = 5, noise: float = 0.01, peak: bool = False) -> Case:
    """Layers one to two and a half wavelengths thick, with a reversal.

    `noise` is a fraction of each record's RMS, or of its largest value if `peak` is set.
    """
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(18, 30)
    steps = rng.uniform(1.08, 1.35, layers - 1)
    steps[rng.integers(layers - 1)] = rng.uniform(0.7, 0.92)
    velocity = rng.uniform(1400, 2200) * np.cumprod([1, *steps])
    thickness = velocity[:-1] / frequency * rng.uniform(1.0, 2.5, layers - 1)
    ratio = np.exp(rng.uniform(-0.7, 0.7, layers - 1))
    depth = thickness[0] * rng.uniform(0.15, 0.7)
    wavenumbers = (
        2 * np.pi * frequency / velocity[0] * np.array([rng.choice([0, 0.15]), rng.uniform(0.3, 0.6)])
    )
    wavelet = mixed_phase(rng, frequency)
    records = layered.forward(velocity, thickness, ratio, depth, wavelet, DT, wavenumbers)
    level = np.abs(records).max(axis=1) if peak else np.sqrt(np.mean(records**2, axis=1))
    records += noise * level[:, None] * rng.standard_normal(records.shape)
    return Case(velocity, thickness, ratio, depth, wavelet, wavenumbers, records)
