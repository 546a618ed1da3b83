"""Terrain on a sphere, on a map that is not true to scale, and with a slab beyond the grid."""

import numpy as np
import pytest

from jaxinv import InputError, JaxinvWarning, bodies

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")

RADIUS = 6_371_000.0
SLAB = 2e5 * np.pi * 6.6743e-11  # mGal for each kg/m²

# Hills and a sea, in map coordinates, with rows from north to south.
AXES = EAST, NORTH = 4e5 + 90.0 * np.arange(75), 7e6 - 110.0 * np.arange(61)
HEIGHTS = 300 + 500 * np.sin(EAST / 900) * np.cos(NORTH / 1300)[:, None]
HEIGHTS += np.random.default_rng(0).normal(0, 20, HEIGHTS.shape)
ROW, COLUMN = np.random.default_rng(1).integers(0, HEIGHTS.shape, (12, 2)).T
GROUND = HEIGHTS[ROW, COLUMN]
POINTS = np.array([EAST[COLUMN] + 20, NORTH[ROW] - 30, GROUND.clip(0) + np.tile([0, 2, 800], 4)])


def prisms(point, heights, scale=(1.0, 1.0), rock=2670.0):
    """Harmonica's sum over every known column, in metres on the ground from one station."""
    import harmonica

    x, y = np.meshgrid(EAST - point[0], NORTH - point[1])
    sides = (x - 45) / scale[0], (x + 45) / scale[0], (y - 55) / scale[1], (y + 55) / scale[1]
    bounds, known = np.stack([*sides, heights.clip(max=0), heights.clip(0)], -1), np.isfinite(heights)
    density = np.where(heights > 0, rock, 1030 - rock)
    return float(
        harmonica.prism_gravity((0, 0, point[2]), bounds[known], density[known], "g_z", parallel=False)
    )


def cap(height, angle):
    """The attraction of a spherical cap for a unit density, at the middle of its top.

    This is the cap of LaFehr (1991). Newton's law is integrated over the angle and then the radius.
    """
    cos, sin = np.cos(angle), np.sin(angle)

    def integral(t):  # t is a radius divided by the station's
        root = np.sqrt(t**2 - 2 * t * cos + 1)
        return t**3 + (t**2 + t * cos + 3 * cos**2 - 2) * root - 3 * cos * sin**2 * np.log(t - cos + root)

    return SLAB * (RADIUS + height) / 3 * (integral(1.0) - integral(RADIUS / (RADIUS + height)))


@pytest.mark.parametrize("height", [100.0, 1000.0, 4000.0, 8000.0])
def test_a_round_plateau_attracts_as_a_spherical_cap(height):
    axis = 1000.0 * np.arange(-170, 171)
    # Cells on the rim get the share of the density that lies within 166.735 km.
    share = np.clip(0.5 + (166_735 - np.hypot(axis, axis[:, None])) / 1000, 1e-9, 1)
    options = {"axes": (axis, axis), "density": 2670 * share, "water_density": 0, "curvature": True}
    expected = 2670 * cap(height, 166_735 / RADIUS)
    found = bodies.terrain((0, 0, height + 70), np.full(share.shape, height + 70), base=70, **options)
    assert found == pytest.approx(expected, rel=3e-5, abs=0.005)


def test_curved_land_and_sea_agree_with_tesseroids():
    import harmonica

    # At 30 degrees south, on a map whose axes are the longitude and the latitude times one length.
    rng, step, degree = np.random.default_rng(2), 0.025, np.radians(RADIUS)
    lon, lat = np.meshgrid(20 + step * np.arange(75), -31 + step * np.arange(61))
    heights = 3 * HEIGHTS
    sides = lon - step / 2, lon + step / 2, lat - step / 2, lat + step / 2
    radii = RADIUS + np.linspace(heights.clip(max=0), heights.clip(0), 5)
    layers = np.concatenate([np.stack([*sides, *radii[k : k + 2]], -1).reshape(-1, 6) for k in range(4)])
    density = np.tile(np.where(heights > 0, 2670.0, 1030 - 2670).ravel(), 4)
    x, y, up = lon[ROW, COLUMN] + 0.004, lat[ROW, COLUMN], 3 * GROUND.clip(0) + rng.uniform(1500, 4000, 12)
    expected = harmonica.tesseroid_gravity((x, y, RADIUS + up), layers, density, "g_z", parallel=False)

    arguments = (degree * x, degree * y, up), heights
    options = {"axes": (degree * lon[0], degree * lat[:, 0]), "scale": (1 / np.cos(np.radians(y)), 1)}
    np.testing.assert_allclose(bodies.terrain(*arguments, **options, curvature=True), expected, atol=0.05)
    assert np.abs(bodies.terrain(*arguments, **options) - expected).max() > 0.3


@pytest.mark.parametrize("scale", [(2.0, 2.0), (3.0, 0.9), (np.linspace(0.8, 1.2, 12), np.ones(12))])
def test_distances_are_those_on_the_ground(scale):
    each = np.broadcast_to(np.transpose(scale), (12, 2))
    expected = [prisms(point, HEIGHTS, own) for point, own in zip(POINTS.T, each)]
    np.testing.assert_allclose(bodies.terrain(POINTS, HEIGHTS, axes=AXES, scale=scale), expected, atol=0.01)


def test_a_stretched_map_of_the_same_curved_ground_gives_the_same_result():
    options = {"curvature": True, "slab": GROUND}
    expected = bodies.terrain(POINTS, HEIGHTS, axes=AXES, **options)
    points, axes = POINTS * [[2], [0.5], [1]], (2 * EAST, NORTH / 2)
    np.testing.assert_allclose(
        bodies.terrain(points, HEIGHTS, axes=axes, scale=(2, 0.5), **options), expected
    )


@pytest.mark.parametrize(("height", "contrast"), [(1500.0, 2670), (-800.0, 2670 - 1030)])
def test_a_plateau_on_a_small_grid_is_the_slab(height, contrast):
    # In the middle, on the grid's edge, on its corner, and beyond it; on the surface and in the air.
    east, north = EAST[0] + np.array([3000, -45, -45, -5000]), NORTH[0] + np.array([-3000, -3000, 55, 0])
    points, plateau = (east, north, max(height, 0) + np.array([[0], [400]])), np.full(HEIGHTS.shape, height)
    plateau[50:, 50:] = np.nan
    found = bodies.terrain(points, plateau, axes=AXES, slab=height)
    np.testing.assert_allclose(found, np.full((2, 4), SLAB * contrast * height), atol=0.005)


def test_the_slab_fills_blank_nodes_at_each_stations_own_height():
    heights, scale = HEIGHTS.copy(), (1.1, 1.1)
    heights[20:45, 10:40] = np.nan
    rock = np.broadcast_to(np.linspace(2400.0, 2900, 75), heights.shape)
    expected = [
        prisms(point, heights, scale, rock)
        + SLAB * (own - 1030 * (ground < 0)) * ground
        - prisms(point, 0 * heights + ground, scale, own)
        for point, ground, own in zip(POINTS.T, GROUND, rock[ROW, COLUMN])
    ]
    options = {"axes": AXES, "density": rock, "scale": scale, "base": 40, "slab": GROUND + 40}
    with pytest.warns(JaxinvWarning, match="within 1 km of blank nodes"):
        found = bodies.terrain(POINTS + [[0], [0], [40]], heights + 40, **options)
    assert (GROUND < 0).any() and (GROUND > 0).any()
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_only_the_chosen_stations_move_their_column():
    points, chosen = POINTS[:, GROUND > 100], np.arange((GROUND > 100).sum()) % 2 == 0
    points[2] = GROUND[GROUND > 100] - 30
    expected = []
    for point, row, column, moves in zip(points.T, ROW[GROUND > 100], COLUMN[GROUND > 100], chosen):
        heights = HEIGHTS.copy()
        heights[row, column] -= 30 * moves
        expected.append(prisms(point, heights))
    np.testing.assert_allclose(
        bodies.terrain(points, HEIGHTS, axes=AXES, on_ground=chosen), expected, atol=1e-3
    )
    bodies.terrain(points, HEIGHTS, axes=AXES, slab=points[2])  # nor does this warn
    with pytest.warns(JaxinvWarning, match="pass on_ground=True"):
        bodies.terrain(points, HEIGHTS, axes=AXES)


def test_many_stations_keep_their_order_and_none_is_no_error():
    order, options = np.random.default_rng(3).integers(0, 12, (30, 25)), {"axes": AXES, "curvature": True}
    expected = bodies.terrain(POINTS, HEIGHTS, slab=GROUND, **options)[order]
    np.testing.assert_allclose(
        bodies.terrain(POINTS[:, order], HEIGHTS, slab=GROUND[order], **options), expected
    )
    assert bodies.terrain(([], [], []), HEIGHTS, slab=[], scale=([], []), **options).shape == (0,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 2.0}, "scale must be a pair"),
        ({"scale": (1.0, 0.0)}, "scale must be positive"),
        ({"scale": (np.ones(5), 1.0)}, "scale must be one value, or one for each station"),
        ({"slab": np.nan}, "slab holds 1 NaN"),
        ({"slab": np.ones(5)}, "slab must be one value"),
        ({"on_ground": [True, False]}, "on_ground must be one value"),
        ({"on_ground": GROUND}, "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        bodies.terrain(POINTS, HEIGHTS, axes=AXES, **options)
