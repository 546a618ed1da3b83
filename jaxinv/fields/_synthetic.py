"""A generated gravity survey whose true field is known."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.precision import not_traceable
from jaxinv.core.results import short_repr
from jaxinv.core.types import Coordinates
from jaxinv.fields._result import Model
from jaxinv.linalg.vectors import rms

if TYPE_CHECKING:
    import xarray as xr

_SIDE, _RELIEF = 60e3, 3e3


@dataclasses.dataclass(frozen=True, repr=False)
class SyntheticSurvey:
    """A generated gravity survey over prisms, whose true field is known.

    Attributes:
        coordinates: (easting, northing, upward) of the stations, in metres.
        values: Their gravity with noise, in mGal.
        prisms: A row for each: west, east, south, north, bottom and top, in metres.
        density: The density contrast of each, in kg/m³.
        noise: The standard deviation of the noise, in mGal.
    """

    coordinates: tuple[np.ndarray, np.ndarray, np.ndarray]
    values: np.ndarray
    prisms: np.ndarray
    density: np.ndarray
    noise: float = 0.04

    __repr__ = short_repr

    def truth(self, coordinates: Coordinates) -> np.ndarray:
        """The true gravity in mGal at `coordinates`: (easting, northing, upward) in metres."""
        from jaxinv.bodies import prism_gravity

        return np.asarray(prism_gravity(coordinates, self.prisms, self.density))

    def errors(self, model: Model, grid: "xr.Dataset") -> dict[str, float]:
        """The RMS errors of a `model` at the stations, and of its `grid`, against the true field, in mGal."""
        known = np.isfinite(grid["field"].values)
        east, north = (axis[known] for axis in np.meshgrid(grid.easting.values, grid.northing.values))
        truth = self.truth((east, north, grid.attrs["height"]))
        at_stations = rms(self.truth(self.coordinates) - np.asarray(model.predict(self.coordinates)))
        on_grid = rms(grid["field"].values[known] - truth)
        return {"rms_error_at_stations": at_stations, "rms_error_on_grid": on_grid}


@not_traceable
def synthetic_survey(count: int = 6000, seed: int = 0) -> SyntheticSurvey:
    """Generate the gravity survey of `jaxinv demo`.

    Irregular stations cover 60 by 60 km and 3 km of relief, over a shallow and a deep group of seven prisms.

    Args:
        count: The number of stations, at least 2.
        seed: Of the random numbers.

    Returns:
        The stations, their values and the prisms.
    """
    if count < 2:
        raise InputError(f"count must be at least 2, not {count}.")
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
    exact = SyntheticSurvey(coordinates, np.zeros(count), np.concatenate(groups), density)
    return dataclasses.replace(exact, values=exact.truth(coordinates) + rng.normal(0, exact.noise, count))
