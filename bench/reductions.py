"""Reductions on real data: curved terrain beside Harmonica's tesseroids, a free-air map, and Falcon's channels."""

import tempfile
import warnings
from pathlib import Path
from unittest import mock

import harmonica
import jax
import numpy as np
import pandas as pd
import pyproj
from harmonica._forward.tesseroid import DISTANCE_SIZE_RATII
from scipy.ndimage import binary_erosion

from bench._harness import data_folder, figure, speedup, timed
from bench._surveys import rms
from jaxinv import bodies, fields, io

RADIUS, DENSITY = 6_371_000.0, 2670.0


class Bushveld:
    """The stations and the elevation grid, as jaxinv takes them and as tesseroids on the same sphere."""

    def __init__(self, every: int = 1) -> None:
        folder = data_folder() / "gravity"
        self.grid = io.read_grid(folder / "bushveld_topography.nc")
        table = pd.read_csv(folder / "bushveld-gravity-2021.csv")[::every]
        lon, lat = table.longitude.to_numpy(), table.latitude.to_numpy()
        x, y, tops = self.grid.file_x.values, self.grid.file_y.values, self.grid.values.astype(float)
        half = (x[1] - x[0]) / 2
        # Tesseroids refuse a point inside them. A station on the edge of a cell must clear both sides.
        columns, rows = (np.abs(nodes - at[:, None]) < half + 1e-9 for nodes, at in ((x, lon), (y, lat)))
        ground = [tops[np.ix_(row, column)].max(initial=0) for row, column in zip(rows, columns)]
        up = np.maximum(table.elevation.to_numpy(), ground)

        crs = pyproj.CRS.from_wkt(self.grid.coords["crs"].attrs["crs_wkt"])
        project = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform
        east, north = project(lon, lat)
        step, metres = 1e-4, RADIUS * np.radians(1e-4)
        self.scale = (
            (project(lon + step, lat)[0] - east) / (metres * np.cos(np.radians(lat))),
            (project(lon, lat + step)[1] - north) / metres,
        )
        self.points, self.spherical = (east, north, up), np.array([lon, lat, RADIUS + up])
        x, y = np.meshgrid(x, y)
        sides = x - half, x + half, y - half, y + half, np.full_like(x, RADIUS), RADIUS + tops
        self.tesseroids = np.stack(sides, axis=-1).reshape(-1, 6)

    def terrain(self) -> np.ndarray:
        return bodies.terrain(self.points, self.grid, density=DENSITY, curvature=True, scale=self.scale)


def _harmonica(points: np.ndarray, tesseroids: np.ndarray, **options: bool) -> np.ndarray:
    density = np.full(len(tesseroids), DENSITY)
    return harmonica.tesseroid_gravity(points, tesseroids, density, "g_z", disable_checks=True, **options)


def _cut(point: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Halve tesseroids along each axis until every side is under a metre, or a third of their distance to `point`."""
    degree = np.radians(RADIUS)
    metres, done = np.array([degree * np.cos(np.radians(point[1])), degree, 1]), []
    while len(parts):
        for axis in range(3):
            distance = np.linalg.norm(((parts[:, ::2] + parts[:, 1::2]) / 2 - point) * metres, axis=1)
            long = (parts[:, 1::2] - parts[:, ::2]) * metres > np.maximum(distance / 3, 1)[:, None]
            done.append(parts[~long.any(axis=1)])
            whole, lower = parts[long.any(axis=1) & ~long[:, axis]], parts[long[:, axis]]
            upper = lower.copy()
            lower[:, 2 * axis + 1] = upper[:, 2 * axis] = lower[:, 2 * axis : 2 * axis + 2].mean(axis=1)
            parts = np.concatenate([whole, lower, upper])
    return np.concatenate(done)


def _refinement(point: np.ndarray, tesseroids: np.ndarray) -> float:
    """How Harmonica's value changes when the tesseroids within 0.1 degrees of a point are cut finer.

    By default it splits them only sideways, and integrates over two radii. That is too few beside a cell's edge.
    """
    near = tesseroids[(np.abs(tesseroids[:, [0, 2]] - point[:2]) < 0.1).all(axis=1)]
    with mock.patch.dict(DISTANCE_SIZE_RATII, g_z=0):  # its own splitting fails on pieces this small
        fine = _harmonica(point[:, None], _cut(point, near), parallel=False)
    return float((fine - _harmonica(point[:, None], near, parallel=False))[0])


def bushveld(every: int = 1) -> None:
    scene = Bushveld(every)
    name = f"terrain: Bushveld, {len(scene.points[0]):,} stations"
    ours = timed(scene.terrain)
    _harmonica(scene.spherical[:, :2].copy(), scene.tesseroids[:2])  # compiles it
    peer = timed(lambda: _harmonica(scene.spherical, scene.tesseroids), 0)
    speedup(f"{name}, times faster than Harmonica's tesseroids", ours, peer, at_least=10)
    figure(f"{name}, the same with our compiling", peer.seconds / (ours.seconds + ours.compile), at_least=10)
    refined = peer.result + [_refinement(point, scene.tesseroids) for point in scene.spherical.T]
    for label, first, second, most in (
        ("from tesseroids refined near each station", ours.result, refined, 0.1),
        ("from tesseroids at Harmonica's defaults", ours.result, peer.result, None),
        ("between Harmonica's defaults and its refined tesseroids", peer.result, refined, None),
    ):
        errors = np.abs(first - second)
        note = f"RMS {np.sqrt(np.mean(errors**2)):.2g}; {(errors > 0.1).sum()} station(s) above 0.1"
        figure(f"{name}, largest difference {label}, mGal", errors.max(), at_most=most, note=note)


def aloft(every: int = 20) -> None:
    """Above the ground Harmonica's defaults need no refining."""
    scene = Bushveld(every)
    scene.points[2][:], scene.spherical[2] = 5000.0, RADIUS + 5000
    error = np.abs(scene.terrain() - _harmonica(scene.spherical, scene.tesseroids)).max()
    figure(
        "terrain: Bushveld at 5 km, largest difference from Harmonica's defaults, mGal", error, at_most=0.1
    )


def free_air() -> None:
    """The error of a free-air map on every fifth station, which the fit does not see."""
    folder = data_folder() / "gravity"
    table = pd.read_csv(folder / "bushveld-gravity-2021.csv")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        table[table.index % 5 > 0].to_csv(fitted := Path(scratch, "fitted.csv"), index=False)
        table[::5].to_csv(held := Path(scratch, "held.csv"), index=False)
        true = fields.reduce(io.read_survey(held)).values
        for name, grid, most in (("without", None, None), ("with", folder / "bushveld_topography.nc", 7)):
            model = fields.fit(fields.reduce(io.read_survey(fitted), "disturbance", terrain=grid))
            misses = model.predict_table(io.read_points(held, target=model.frame)).predicted - true
            figure(f"terrain: Bushveld's withheld free-air RMS {name} it, mGal", rms(misses), at_most=most)


def canobie(step: int = 2) -> None:
    """g_zz from Falcon's two channels, beside the contractor's own grid, 4 km and more inside the survey."""
    ne, uv, dd = (
        io.read_grid(data_folder() / "grids" / f"FSF_G{name}_2p67_final.ERS") for name in ("NE", "UV", "DD")
    )
    east, north = np.meshgrid(ne.easting, ne.northing)
    places, channels = (east[::step, ::step], north[::step, ::step], 80.0), {"g_en": ne, "g_uv": uv}
    gradients = {name: grid.values[::step, ::step] for name, grid in channels.items()}
    model = fields.fit(places, np.full(places[0].shape, np.nan), gradients=gradients)
    inner = binary_erosion(np.isfinite(dd.values), iterations=20)
    predicted = model.predict((east[inner], north[inner], 80.0), "g_zz")
    correlation = np.corrcoef(predicted, dd.values[inner])[0, 1]
    figure("Canobie, correlation of g_zz from NE and UV with DD", correlation, at_least=0.95)


def large(nodes: int, count: int) -> None:
    rng, axis = np.random.default_rng(0), np.linspace(0, 120_000, nodes)
    heights = 900 + 600 * np.sin(axis / 2100) * np.cos(axis / 3300)[:, None]
    column, row = rng.integers(0, nodes, (2, count))
    points, ground = (axis[column], axis[row], heights[row, column] + 80), heights[row, column]
    call = timed(lambda: bodies.terrain(points, heights, axes=(axis, axis), curvature=True, slab=ground), 0)
    figure(f"terrain: {count:,} points over {nodes:,}² nodes, seconds with compiling", call.seconds)


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)  # so that compiling is paid in full
    warnings.filterwarnings(
        "ignore", ".*beyond the elevation grid"
    )  # as seven stations do, for both programs
    bushveld()
    aloft()
    free_air()
    canobie()
    large(400, 1_000_000)
    large(4000, 10_000)


if __name__ == "__main__":
    main()
