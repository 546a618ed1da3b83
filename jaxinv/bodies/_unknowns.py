"""The unknowns of a fit: how numbers of order 1 become valid geometry, and where the search starts."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._shapes import AXES, LIMITS, SIZES, Row, Shape
from jaxinv_kernels.elementary import cos_sin

_RADIAN = 180 / np.pi


class Site(NamedTuple):
    """The survey's centre (with its highest station as the height), half-width and long direction."""

    origin: Any
    scale: Any
    along: Any

    @classmethod
    def of(cls, points: np.ndarray) -> tuple["Site", bool]:
        """The site, and whether the stations form one profile."""
        origin = np.array([*points[:2].mean(axis=1), points[2].max()])
        flat = points[:2] - origin[:2, None]
        axes = np.linalg.eigh(flat @ flat.T)[1].T
        across, length = np.ptp(axes @ flat, axis=1)
        along = axes[1] * np.sign(axes[1][np.argmax(np.abs(axes[1]))])
        return cls(origin, max(length, np.ptp(points[2])) / 2, along), bool(across < 0.02 * length)

    def offset(self, column: str) -> float:
        """The origin of a column: zero, unless it is a position."""
        return self.origin[AXES[column]] if column in AXES else 0


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which columns of a body are unknown. Each has a slot in the vector of unknowns.

    A size is held as its logarithm. Of two limits that are both unknown, one slot holds the size and the other
    the middle, or the top. With `on_line`, one slot places the body across its strike or along the profile.
    """

    shape: Shape
    fixed: frozenset[str]
    on_line: bool

    @property
    def slots(self) -> list[str]:
        skipped = self.fixed | ({"northing"} if self.on_line else set())
        return [name for name in self.shape.columns if name not in skipped]

    def _sizes(self) -> Iterator[tuple[str, str, int]]:
        """For each pair of limits: the slot that holds its size, the other limit, and the direction to it."""
        for low, high in LIMITS:
            if low in self.slots:
                yield low, high, -1
            elif high in self.slots and not (low == self.shape.endless and "endless" in self.fixed):
                yield high, low, 1

    def geometry(self, x: Array, given: Mapping[str, Array], site: Site) -> list[Array]:
        """The body's columns, in metres from the site's origin. `given` holds the fixed ones."""
        raw = dict(zip(self.slots, x))
        row = dict(given)
        for name, value in raw.items():
            scale = site.scale if name in AXES or name in SIZES else _RADIAN
            row[name] = scale * (jnp.exp(value) if name in SIZES else value)
        for name, other, sign in self._sizes():
            size = site.scale * jnp.exp(raw[name])
            if other in raw and name != "bottom":
                row[other] += size / 2
            row[name] = row[other] + sign * size
        if self.on_line:
            east, north = site.along
            if "strike" in row:
                east, north = cos_sin(row["strike"])[0], -cos_sin(row["strike"])[1]
            row["easting"], row["northing"] = row["easting"] * east, row["easting"] * north
        return [row[name] for name in self.shape.columns]

    def unknowns(self, row: Mapping[str, float], site: Site) -> np.ndarray:
        """The inverse of `geometry`."""
        raw = {name: row[name] / (site.scale if name in AXES or name in SIZES else _RADIAN) for name in row}
        if self.on_line:
            strike = raw.get("strike")
            east, north = site.along if strike is None else (np.cos(strike), -np.sin(strike))
            raw["easting"] = raw["easting"] * east + raw["northing"] * north
        sizes = {name: raw[name] for name in SIZES if name in raw}
        for name, other, sign in self._sizes():
            sizes[name] = sign * (raw[name] - raw[other])
            if other in self.slots and name != "bottom":
                raw[other] -= sizes[name] / 2
        raw |= {name: np.log(max(abs(size), 1e-3)) for name, size in sizes.items()}
        return np.array([raw[name] for name in self.slots])

    def bounds(self) -> np.ndarray:
        """The lower and the upper limit of each slot. Bodies stay under the highest station."""
        sizes = {*SIZES, *(name for name, _, _ in self._sizes())}

        def limits(name: str) -> tuple[float, float]:
            if name in sizes:
                return np.log(1e-4), np.log(20)
            if name in AXES:
                return (-20, -1e-5) if AXES[name] == 2 else (-5, 5)
            return (0.02, np.pi - 0.02) if name == "dip" else (-np.inf, np.inf)

        return np.array([limits(name) for name in self.slots]).reshape(-1, 2).T


def random_body(rng: np.random.Generator, points: np.ndarray, anomaly: np.ndarray, site: Site) -> Row:
    """Every column of every shape, for a body under a station at which `anomaly` is strong."""
    strength = (np.abs(anomaly) / max(np.abs(anomaly).max(), 1e-300)) ** 3 + 1e-9
    east, north, ground = points[:, rng.choice(len(strength), p=strength / strength.sum())]
    depth = site.scale * np.exp(rng.uniform(np.log(0.04), np.log(0.6)))
    x, y, z = depth * rng.uniform(0.2, 0.7, 3)
    strike, up = rng.uniform(0, 2 * np.pi), ground - depth
    centre = {"easting": east, "northing": north, "upward": up}
    end = {"end_easting": east + 3 * x * np.sin(strike), "end_northing": north + 3 * x * np.cos(strike)}
    limits = {"west": east - x, "east": east + x, "south": north - y, "north": north + y}
    levels = {"bottom": up - z, "top": up + z, "end_upward": up}
    sizes = {"radius": x, "width": 2 * x, "length": 4 * z}
    return centre | end | limits | levels | sizes | {"dip": rng.uniform(30, 150), "strike": strike * _RADIAN}
