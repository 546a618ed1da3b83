"""A fitted model as the data of a volume, and the files that the command takes."""

import numpy as np
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, fields, io, volume
from jaxinv.cli._anomalies import read_for_volume
from jaxinv.volume import _fitted
from jaxinv.volume._fitted import supplied

ORIGIN = np.array([500_000.0, 7_000_000.0, 0.0])
NOISE, CELL = 0.01, 125.0
# Spheres as easting, northing, upward and G m in mGal m². The small ones lie just under the ground.
DEEP = (900.0, 1100.0, -350.0, 1.5e5)


def ground(east, north):
    return 60 + 60 * np.sin((east - ORIGIN[0]) / 400) * np.cos((north - ORIGIN[1]) / 500)


def gravity(points, spheres):
    offsets = np.transpose(points)[:, None] - ORIGIN - spheres[:, :3]
    return (offsets[..., 2] / np.linalg.norm(offsets, axis=2) ** 3) @ spheres[:, 3]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A ground survey on hills, with no stations in its north-east corner: its file, its spheres and its fit."""
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 2000, (2, 1000))
    east, north = np.array([east, north])[:, (east < 1400) | (north < 1400)] + ORIGIN[:2, None]
    x, y = rng.uniform(0, 2000, (2, 30))
    small = np.c_[x, y, ground(x + ORIGIN[0], y + ORIGIN[1]) - 50, rng.normal(0, 100, 30)]
    spheres, points = np.vstack([DEEP, small]), (east, north, ground(east, north))
    values = gravity(points, spheres) + rng.normal(0, NOISE, east.size)
    path = tmp_path_factory.mktemp("fitted") / "hills.csv"
    io.write_csv(path, dict(zip(("easting", "northing", "upward", "gravity_mgal"), (*points, values))))
    return path, spheres, fields.fit(io.read_survey(path))


def read(file, inducing=None, **options):
    return read_for_volume(file, None, inducing, None, None, **{"kind": None, "sigma": None} | options).data


def test_the_true_field_fits_the_supplied_data_to_their_errors(case):
    _, spheres, model = case
    survey, mesh, _ = supplied(model, cell=CELL)
    east, north, up = survey.coordinates
    assert 0.1 < np.mean(((gravity(survey.coordinates, spheres) - survey.values) / survey.sigma) ** 2) < 1.5
    assert (up > ground(east, north) + 0.2 * CELL).all() and np.median(up - ground(east, north)) < CELL
    assert not ((east > ORIGIN[0] + 1650) & (north > ORIGIN[1] + 1650)).any()
    assert survey.values.size == pytest.approx((2000**2 - 600**2) / CELL**2, rel=0.08)
    assert not isinstance(_fitted._find_grids(mesh, np.array(survey.coordinates)), str)
    assert (survey.kind, survey.name) == ("gravity", "hills.csv") and "supplied" in survey.notes[-1]


def test_the_inversion_finds_the_deep_body_under_shallow_clutter(case):
    result = volume.invert(case[2], cell=CELL, regional="none")
    model = np.where(result.active, result.model, 0)
    strong = np.where(model > model.max() / 2, model, 0) * result.mesh.volumes
    centre = np.array([(strong * axis).sum() for axis in result.mesh.centres]) / strong.sum() - ORIGIN
    assert result.misfit == pytest.approx(1, abs=0.02)
    assert np.hypot(*(centre - DEEP[:3])[:2]) < CELL / 2 and abs(centre[2] - DEEP[2]) < 1.5 * CELL
    assert result.total == pytest.approx(DEEP[3] * 1e-5 / 6.674e-11, rel=0.25)


def test_detail_that_wide_cells_cannot_hold_counts_as_error():
    heights = np.full(400, 200.0)

    class Wave:
        """A harmonic field of one wavelength."""

        def __init__(self, wavelength):
            self.k = 2 * np.pi / wavelength

        def predict(self, at, quantity):
            return np.cos(self.k * at[0] + 1) * np.exp(-self.k * (at[2] - 200))

    stations = (*map(np.ravel, np.meshgrid(*[100.0 * np.arange(20)] * 2)), heights)
    fine, coarse = (_fitted._sampled(Wave(length), "field", stations, heights / 2)[1] for length in (90, 800))
    assert np.median(fine) > 0.5 and coarse.max() < 0.005


def test_a_given_mesh_and_a_clearance(case):
    _, spheres, model = case
    edges = np.r_[-900, -300, np.arange(0, 1001, 100.0), 1300, 1900]
    given = volume.Mesh(ORIGIN[0] + edges, ORIGIN[1] + edges, np.linspace(-600, 120, 10))
    survey, mesh, topography = supplied(model, mesh=given, clearance=30)
    east, north, up = survey.coordinates
    assert mesh is given and set(east) <= set(given.centres[0]) and east.min() > ORIGIN[0] - 300
    assert (up > ground(east, north) + 25).all()
    # The readings were taken 30 m above their stated heights, so the sources lie that much higher.
    true = gravity(survey.coordinates, spheres + [0, 0, 30, 0])
    assert np.mean(((true - survey.values) / survey.sigma) ** 2) < 2
    again = supplied(model, mesh=mesh, topography=topography, clearance=30)[0]
    np.testing.assert_array_equal(again.coordinates, survey.coordinates)


def test_a_given_error_is_kept_and_bad_arguments_are_refused(case):
    model = case[2]
    survey, mesh, _ = supplied(model, cell=CELL, sigma=0.05)
    assert set(survey.sigma) == {0.05}
    with pytest.warns(JaxinvWarning, match="cells are too wide"):
        supplied(model, cell=CELL, sigma=1e-5)
    far = volume.Mesh(mesh.easting + 1e5, *mesh.edges[1:])
    for options, message in [
        ({"sigma": np.ones(3)}, "one number"),
        ({"mesh": mesh, "cell": 50}, "cannot go with"),
        ({"mesh": far}, "do not overlap"),
        ({"cell": -1}, "cell"),
    ]:
        with pytest.raises(InputError, match=message):
            supplied(model, **options)


@pytest.mark.parametrize("seed", range(10))
def test_levels_are_few_and_never_lower_a_station(seed):
    rng = np.random.default_rng(seed)
    heights = rng.normal(0, 10 ** rng.uniform(0, 2), 500)
    heights[0] += 3000 * (seed % 2)  # one reading far aloft must not raise the rest
    levels = _fitted._on_levels(heights, 25.0)
    assert (levels >= heights).all() and np.unique(levels).size <= 8
    assert np.mean(levels - heights) <= max(25, 0.4 * heights[1:].std())


def test_gaps_between_lines_are_filled_but_not_a_missing_block():
    east, north = map(np.ravel, np.meshgrid(np.arange(0, 10_001, 500.0), np.arange(0, 10_000, 20.0)))
    kept = (np.abs(east - 5000) > 2000) | (np.abs(north - 5000) > 2000)
    nodes = np.array([[1250.0, 5000], [9750, 300], [5000, 5000], [10_300, 5000]]).T
    assert _fitted._in_gaps(np.array([east, north])[:, kept], *nodes, 100.0).tolist() == [1, 1, 0, 0]


def test_which_surveys_are_too_large():
    rng = np.random.default_rng(0)

    def grid(side):
        return (*np.meshgrid(*[50.0 * np.arange(side)] * 2), 100.0)

    scattered = (*rng.uniform(0, 1e4, (2, 20_000)), 100.0)
    assert _fitted.too_large(scattered) and not _fitted.too_large(scattered, cell=1000)
    assert not _fitted.too_large((*rng.uniform(0, 1e4, (2, 4000)), 100.0), cell=50)
    assert not _fitted.too_large(grid(200)) and _fitted.too_large(grid(200), cell=130)
    assert _fitted.too_large(grid(700))
    with pytest.warns(JaxinvWarning, match=r"fields\.fit"):
        _fitted.warn_if_too_large(volume.design_mesh(scattered), _fitted.station_array(scattered))


def test_the_command_fits_only_what_is_too_large(case, monkeypatch):
    path, _, model = case
    assert isinstance(read(path), io.Survey)
    monkeypatch.setattr(_fitted, "_FEW", 100)
    monkeypatch.setattr(_fitted, "_ENTRIES", 1e4)
    point = tuple(ORIGIN + [900, 1100, 200])
    assert read(path).predict(point) == pytest.approx(model.predict(point))
    assert isinstance(read(path, operator="stored"), io.Survey)


def test_the_command_opens_a_fit(case, tmp_path):
    case[2].save(tmp_path / "model.nc")
    fresh, loaded = (supplied(model, cell=CELL)[0] for model in (case[2], read(tmp_path)))
    np.testing.assert_allclose([loaded.values, loaded.sigma], [fresh.values, fresh.sigma], rtol=1e-6)
    with pytest.raises(InputError, match="--up does not apply"):
        read(tmp_path / "model.nc", up="10m")


def test_the_command_places_a_grid(tmp_path, monkeypatch):
    axes = {"northing": 100.0 * np.arange(6), "easting": 100.0 * np.arange(8)}
    grid = xr.DataArray(np.arange(48.0).reshape(6, 8), axes, tuple(axes), "field", {"units": "mGal"})
    io.write_grid(path := tmp_path / "a.nc", grid)
    io.write_grid(dem := tmp_path / "dem.nc", (2 * grid).assign_attrs(units="m"))
    io.write_grid(own := tmp_path / "own.nc", grid.assign_coords(upward=55.0))
    for file, options, heights in [  # the inversion adds the clearance
        (path, {"clearance": 80}, 0),
        (path, {"clearance": 80, "topography": "-20"}, -20),
        (path, {"clearance": 80, "topography": str(dem)}, 2 * np.arange(48)),
        (path, {"up": "9m", "cell": 100}, 9),
        (own, {"clearance": 80}, 55),
    ]:
        np.testing.assert_allclose(read(file, **options).coordinates[2], heights, atol=1e-9)
    with pytest.raises(InputError, match="does not state the height"):
        read(path)
    monkeypatch.setattr(fields, "fit", lambda *args, **options: pytest.fail("fitted"))
    with pytest.raises(pytest.fail.Exception, match="fitted"):
        read(own, cell=200)
