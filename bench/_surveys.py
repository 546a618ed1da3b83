"""Surveys for the benchmarks: the real ones in metres, and generated ones of any size."""

import numpy as np
import pandas as pd

from bench._harness import data_folder
from jaxinv import fields, io


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def bushveld():
    return _ground_gravity("bushveld-gravity-2021.csv")


def southern_africa():
    return _ground_gravity("southern-africa-gravity.csv.xz")


def _ground_gravity(name):
    """Coordinates, the two anomalies by name, and every fifth station."""
    survey = io.read_survey(data_folder() / "gravity" / name)
    anomalies = {name: fields.reduce(survey, name.lower()).values for name in ("disturbance", "Bouguer")}
    return np.array(survey.coordinates), anomalies, np.arange(survey.values.size) % 5 == 0


def osborne():
    """Coordinates, values, lines, and the readings on lines whose number divides by 7."""
    survey = io.read_survey(data_folder() / "magnetic" / "osborne-magnetic.csv.xz")
    lines = np.asarray(survey.lines).astype(int)
    return np.array(survey.coordinates), survey.values, lines, lines % 7 == 0


def rio():
    """Coordinates, values, lines, and the readings on every seventh line of the file, from the fourth."""
    survey = io.read_survey(data_folder() / "magnetic" / "rio-magnetic.csv.xz")
    lines = pd.factorize(np.asarray(survey.lines))[0]
    return np.array(survey.coordinates), survey.values, lines, lines % 7 == 3


def scattered(count, noise=0.05):
    """Stations 200 m apart on 300 m of relief. The field is a sum of harmonic waves, 1.5 to 60 km long.

    Returns the coordinates, the noisy values and the true ones.
    """
    rng = np.random.default_rng(0)
    k = 2 * np.pi / np.geomspace(1500, 60e3, 120)
    waves = zip(k, *rng.uniform(0, 2 * np.pi, (2, k.size)))
    east, north = rng.uniform(0, 200 * count**0.5, (2, count))
    up = 150 + 150 * np.sin(east / 2300) * np.cos(north / 3100)
    truth = sum(
        4e-4 / k**0.9 * np.exp(-k * up) * np.cos(k * (east * np.cos(turn) + north * np.sin(turn)) + phase)
        for k, turn, phase in waves
    )
    return np.array([east, north, up]), truth + rng.normal(0, noise, count), truth
