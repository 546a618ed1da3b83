"""A grid of elevations under a survey: where its stations stand, and what the topography attracts."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn

if TYPE_CHECKING:
    from jaxinv.io.geo.frame import Frame

WATER = 1030.0  # kg/m³
_GEOID = 110.0  # metres; no two height datums differ by more
_SHORE = 20.0  # metres of depth, within which a grid cannot tell a ship from a station on the coast


def _afloat(ground: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Which points lie on or over the sea."""
    return ((ground < -_SHORE) & (up > ground / 2)) | ((ground < 0) & (np.abs(up) < 0.5))


@dataclasses.dataclass(frozen=True, eq=False)
class Terrain:
    """Heights along (northing, easting) on their own map. Points are always given on the map of the `frame`."""

    easting: np.ndarray
    northing: np.ndarray
    heights: np.ndarray
    crs: Any
    frame: "Frame"
    density: float
    name: str
    offset: float = 0.0  # by which the survey's heights exceed the grid's, for a difference of datum
    # The most by which stations rise over the grid, in units of its local relief; -1 if they were flown.
    reach: float = -1.0

    def under(self, stations: Any, rows: np.ndarray, on_ground: bool) -> tuple["Terrain", np.ndarray]:
        """This terrain with the `offset` and `reach` of a survey, and which of its stations stand on the ground."""
        ground, relief, covered = self._sampled(*self.frame.into(self.crs, *stations[:2]))
        if (missing := np.flatnonzero(~covered)).size:
            where = f"{missing.size:,} stations, the first in row {rows[missing[0]]}"
            message = f"There is no height in {self.name} at {where}."
            if missing.size > covered.size / 2:
                raise InputError(
                    f"{message} Check that it covers the survey, and that both have a CRS or share one."
                )
            warn(f"{message} Around them the ground is taken to be flat.")
        up = stations[2]
        afloat = covered & _afloat(ground, up)
        if afloat.mean() > 0.5 and np.ptp(up) < 5:  # a ship, whose coast is no evidence of a datum
            return self, np.zeros(up.size, bool)
        if not (land := covered & ~afloat).any():
            return self, land
        above = (up - ground)[land]
        offset = float(np.median(above))
        scatter = 1.48 * float(np.median(np.abs(above - offset)))
        if offset < -_GEOID - scatter:
            feet = abs(np.median(ground[land]) * 0.3048 - np.median(up[land])) < _GEOID
            cause = "Its heights may be in feet" if feet else "Check the unit and the CRS of both"
            raise InputError(
                f"The stations lie {-offset:,.0f} m under the ground of {self.name}. {cause}: state a unit with "
                + argument(f"io.reading(units={{{self.name!r}: 'ft'}})", flag=f"--unit {self.name}=ft")
                + "."
            )
        cell = abs(self.easting[1] - self.easting[0])
        if not on_ground and offset > max(min(20, cell / 4), scatter / 2):
            if offset < _GEOID and scatter < offset / 3:
                warn(
                    f"The stations lie {offset:.0f} m above the ground of {self.name}, and are taken to be in the air. "
                    "If they stand on it, and the two have different height datums (the ellipsoid and sea level), "
                    f"pass {argument('on_ground', True)}."
                )
            return self, np.zeros(up.size, bool)
        # Stations favour valleys or ridges, which is no difference of datum.
        if abs(offset) < max(2, scatter):
            offset = 0.0
        elif not on_ground:
            warn(
                f"The stations lie {abs(offset):.0f} m {'under' if offset < 0 else 'above'} the ground of {self.name}, "
                "probably because the two have different height datums (the ellipsoid and sea level). They were moved "
                f"onto it for the terrain's attraction. Pass {argument('on_ground', True)} to confirm that, or choose "
                f"other heights with {argument('--up')}."
            )
        if (astray := np.flatnonzero(land)[np.abs(above - offset) > max(150, 15 * scatter)]).size:
            warn(
                f"{astray.size:,} station(s) lie up to {np.abs(above - offset).max():,.0f} m from the ground of "
                f"{self.name}, the first in row {rows[astray[0]]}. Check their heights, and the grid for voids."
            )
        reach = 1.5 * float(np.quantile(np.abs(above - offset) / relief[land], 0.99))
        return dataclasses.replace(self, offset=offset, reach=max(reach, 0.02)), ~afloat

    def attraction(
        self, points: Any, standing: Any = None, *, bouguer: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The attraction of the slab and the terrain in mGal, and the height of the ground under each point.

        Points that are `standing` define the ground under them. By default those are the points that lie as near
        to the grid as the survey's stations do, or under it. With `bouguer`, the ground beyond the grid lies at
        their own height, as that anomaly is defined. A terrain that is restored must be the same for all points.
        """
        from jaxinv.bodies import terrain

        east, north = self.frame.into(self.crs, *points[:2])
        ground, relief, covered = self._sampled(east, north)
        up = points[2] - self.offset
        if standing is None:
            standing = (self.reach >= 0) & np.where(covered, up - ground <= self.reach * relief, True)
            standing &= ~(covered & _afloat(ground, up))
        standing = standing | (up < ground)
        ground = np.where(standing, up, ground)
        beyond, aloft = ground.copy(), covered & ~(standing & bouguer)
        beyond[aloft] = np.minimum(self._rim(east[aloft], north[aloft], (up - ground)[aloft]), up[aloft])
        options: dict[str, Any] = {"density": self.density, "water_density": WATER, "on_ground": standing}
        options |= {"curvature": True, "slab": beyond, "scale": self.frame.scales_on(self.crs, east, north)}
        return terrain((east, north, up), self.heights, axes=(self.easting, self.northing), **options), ground

    def ground(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The grid's height at points, on the survey's datum. NaN where it has none."""
        ground, _, covered = self._sampled(*self.frame.into(self.crs, east, north))
        return np.where(covered, ground + self.offset, np.nan)

    def _rim(self, east: np.ndarray, north: np.ndarray, clearance: np.ndarray) -> np.ndarray:
        """The height of the ground beyond the grid, as a point sees it: a mean of the rim's heights.

        The ground just below would print its own relief on all that lies beyond, at every point anew.
        """
        x, y = np.meshgrid(self.easting, self.northing, sparse=True)
        x, y, heights = np.broadcast_arrays(x, y, self._filled)
        total, weights = np.zeros((2, east.size))
        for side in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            nodes = np.array([x[side], y[side], heights[side]])
            step = np.hypot(*(nodes[:2, 1] - nodes[:2, 0]))
            for piece in np.array_split(nodes, min(32, nodes.shape[1]), axis=1):
                middle, length = piece.mean(axis=1), step * piece.shape[1]
                square = (east - middle[0]) ** 2 + (north - middle[1]) ** 2 + clearance**2 + length**2 / 12
                total += length / square * middle[2]
                weights += length / square
        return total / weights

    @functools.cached_property
    def _filled(self) -> np.ndarray:
        """The heights, with the nearest one at each blank node."""
        if not (blank := np.isnan(self.heights)).any():
            return self.heights
        from scipy.ndimage import distance_transform_edt

        return self.heights[tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))]

    def _sampled(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At points on the grid's own map: the height, the relief of the nodes around, and whether it has a height."""
        covered, corners, shares = np.ones(east.size, bool), [], []
        for axis, values in ((self.easting, east), (self.northing, north)):
            sign = np.sign(axis[1] - axis[0])
            index = np.interp(sign * np.nan_to_num(values), sign * axis, np.arange(axis.size))
            covered &= np.abs(values - np.clip(values, axis.min(), axis.max())) <= abs(axis[1] - axis[0])
            corners.append(np.minimum(index.astype(int), axis.size - 2))
            shares.append(index - corners[-1])
        (i, j), (u, v), heights = corners, shares, self._filled
        covered &= ~np.isnan(self.heights[j + (v > 0.5), i + (u > 0.5)])
        rows = [heights[j + step, i] * (1 - u) + heights[j + step, i + 1] * u for step in (0, 1)]
        low = high = heights[j, i]
        for north_step, east_step in np.ndindex(4, 4):
            beside = heights[
                np.clip(j + north_step - 1, 0, len(heights) - 1),
                np.clip(i + east_step - 1, 0, self.easting.size - 1),
            ]
            low, high = np.minimum(low, beside), np.maximum(high, beside)
        return rows[0] * (1 - v) + rows[1] * v, high - low + 10, covered
