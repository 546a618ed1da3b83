"""A generated gravity survey whose true field is known."""

from typing import NamedTuple

import numpy as np

from jaxinv.bodies import prism_gravity

NOISE = 0.04  # mGal
_SIDE, _RELIEF = 60e3, 3e3


class Synthetic(NamedTuple):
    coordinates: tuple[np.ndarray, np.ndarray, np.ndarray]
    values: np.ndarray
    prisms: np.ndarray
    density: np.ndarray

    def truth(self, coordinates: tuple[np.ndarray, ...]) -> np.ndarray:
        return prism_gravity(coordinates, self.prisms, self.density)


def survey(count: int, seed: int) -> Synthetic:
    """Irregular stations on 3 km of relief, over a shallow and a deep group of seven prisms."""
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(0, _SIDE, (2, count))
    waves, phases = rng.normal(0, 2 * np.pi / 35e3, (2, 12)), rng.uniform(0, 2 * np.pi, 12)
    ground = np.cos(np.outer(east, waves[0]) + np.outer(north, waves[1]) + phases).sum(axis=1)
    coordinates = (east, north, _RELIEF * (ground - ground.min()) / np.ptp(ground))
    groups = []
    for x, y, width, depth in ((0.36, 0.62, 3e3, 1.5e3), (0.64, 0.38, 6e3, 4e3)):
        centre = _SIDE * rng.uniform(-0.17, 0.17, (2, 7)) + _SIDE * np.array([[x], [y]])
        half, top = width * rng.uniform(0.3, 0.8, (2, 7)), -depth * rng.uniform(1, 1.6, 7)
        sides = [centre[axis] + sign * half[axis] for axis in (0, 1) for sign in (-1, 1)]
        groups.append(np.stack([*sides, top - width * rng.uniform(0.5, 1, 7), top], axis=1))
    density = rng.uniform(150, 400, 14) * rng.choice([1, 1, -1], 14)
    exact = Synthetic(coordinates, np.zeros(count), np.concatenate(groups), density)
    return exact._replace(values=exact.truth(coordinates) + rng.normal(0, NOISE, count))
