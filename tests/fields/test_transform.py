import json
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning
from jaxinv.bodies import magnetize, prism_gravity, prism_magnetic
from jaxinv.fields import transform, transform_grid
from jaxinv.io.grids.grid import read_grid, write_grid

EAST, NORTH = np.arange(-60, 60) * 100.0, np.arange(-50, 51) * 125.0
PRISMS = np.array([[-1500, -300, -1200, 0, -1200, -600], [600, 1200, -300, 1500, -1000, -500]], float)
INSIDE = np.s_[20:-20, 24:-24]
SAMPLE = Path(__file__).parents[2] / "examples" / "data" / "anomaly.asc"


def gravity(field="g_z", up=0.0, east=EAST, north=NORTH, shift=(0, 0)):
    x, y = np.meshgrid(east + shift[0], north + shift[1])
    return prism_gravity((x, y, np.full_like(x, up)), PRISMS, np.array([300.0, -250]), field=field)


def magnetic(direction, sources=None, field="total", up=0.0):
    x, y = np.meshgrid(EAST, NORTH)
    moment = magnetize(remanence=(np.array([1.0, 1.5]), *(sources or direction)))
    options = {"direction": direction} if field == "total" else {}
    return prism_magnetic((x, y, np.full_like(x, up)), PRISMS, moment, field=field, **options)


def labelled(values, east=EAST, north=NORTH, **attrs):
    return xr.DataArray(values, {"northing": north, "easting": east}, ("northing", "easting"), attrs=attrs)


def noisy(values):
    return labelled(values + np.random.default_rng(0).normal(0, 0.005 * np.abs(values).max(), values.shape))


def error(found, truth):
    """The root mean square in the interior, over the peak."""
    return np.sqrt(np.nanmean((np.asarray(found) - truth)[INSIDE] ** 2)) / np.abs(truth).max()


def slopes():
    return {
        "d_east": (gravity(shift=(1, 0)) - gravity(shift=(-1, 0))) / 2,
        "d_north": (gravity(shift=(0, 1)) - gravity(shift=(0, -1))) / 2,
        "d_up": (gravity(up=1) - gravity(up=-1)) / 2,
    }


@pytest.mark.parametrize("name", ["g_e", "g_n", "g_ee", "g_nn", "g_zz", "g_en", "g_ez", "g_nz", "potential"])
@pytest.mark.slow
def test_gravity_components(name):
    found, truth = transform(labelled(gravity()), name, upward=200).values, gravity(name, 200)
    if name in ("potential", "g_e", "g_n"):  # a grid does not fix their constants
        found = found - (found - truth)[INSIDE].mean()
    assert error(found, truth) < (0.03 if name == "potential" else 0.01)


@pytest.mark.parametrize(("upward", "options"), [(500, {}), (-200, {}), (-200, {"noise": 0.01})])
def test_continuation_with_noise(upward, options):
    clean = gravity()
    options = options and {"noise": 0.005 * np.abs(clean).max()}
    assert error(transform(noisy(clean), upward=upward, **options), gravity(up=upward)) < 0.01


def test_downward_continuation_needs_its_filter_and_warns_below_the_sources():
    assert error(transform(noisy(gravity()), upward=-200, noise=0), gravity(up=-200)) > 1
    assert error(transform(labelled(gravity()), upward=-300), gravity(up=-300)) < 0.003
    with pytest.warns(JaxinvWarning, match="below the sources"):
        assert np.isfinite(transform(noisy(gravity()), upward=-3000)).all()


def test_derivatives_with_noise():
    truth = slopes()
    truth["total_gradient"] = np.sqrt(sum(part**2 for part in truth.values()))
    found = transform(noisy(gravity()), list(truth))
    assert max(error(found[name], truth[name]) for name in truth) < 0.015
    clean = transform(labelled(gravity()), ["tilt", "d_up"])
    tilt = np.degrees(np.arctan2(-truth["d_up"], np.hypot(truth["d_east"], truth["d_north"])))
    assert (
        np.median(np.abs(clean["tilt"].values - tilt)[INSIDE]) < 1
        and error(clean["d_up"], truth["d_up"]) < 1e-3
    )


@pytest.mark.parametrize(
    ("direction", "sources", "limit"),
    [((60, 20), None, 0.01), ((15, -10), None, 0.05), ((-50, 5), (30, 120), 0.02)],
)
@pytest.mark.slow
def test_reduction_to_the_pole(direction, sources, limit):
    found = transform(noisy(magnetic(direction, sources)), "rtp", direction=direction, magnetization=sources)
    assert error(found, magnetic((90, 0))) < limit


@pytest.mark.slow
def test_magnetic_components_and_pseudo_gravity():
    grid = labelled(magnetic((60, 20)), inclination=60, declination=20, units="nT")
    found = transform(grid, ["b_e", "b_n", "b_u", "pseudo_gravity"])
    for name in ("b_e", "b_n", "b_u"):
        assert error(found[name], magnetic((60, 20), field=name)) < 0.005
    x, y = np.meshgrid(EAST, NORTH)
    truth = prism_gravity((x, y, 0 * x), PRISMS, np.array([100.0, 150]))
    pseudo = found["pseudo_gravity"]
    assert error(pseudo - (pseudo - truth)[INSIDE].mean(), truth) < 0.02 and pseudo.attrs["units"] == "mGal"


def test_the_equator_is_damped():
    with pytest.warns(JaxinvWarning, match="damped"):
        found = transform(noisy(magnetic((0, 0))), "rtp", direction=(0, 0))
    assert error(found, magnetic((90, 0))) < 0.1


@given(st.booleans(), st.booleans(), st.booleans(), st.floats(-1e3, 1e3), st.floats(-0.01, 0.01))
def test_orientation_is_kept_and_a_regional_plane_is_exact(south, west, turned, level, slope):
    plain = transform(labelled(gravity()), ["field", "d_north", "g_ez"], upward=100, noise=0)
    regional = level + slope * (EAST + 2 * NORTH[:, None])
    grid = labelled(gravity() + regional).assign_coords(upward=50.0)[:: 1 - 2 * south, :: 1 - 2 * west]
    grid = grid.T if turned else grid
    found = transform(grid, list(plain), upward=100, noise=0)
    assert found["field"].dims == grid.dims and found["upward"] == 150
    assert found["northing"].equals(grid["northing"].assign_coords(upward=150.0))
    for name, added in [("field", regional), ("d_north", 2 * slope), ("g_ez", 1e4 * slope)]:
        assert float(abs(found[name] - (plain[name] + added)).max()) < 1e-8


def test_holes_stay_holes_and_spoil_little():
    values = gravity()
    values[40:46, 40:47] = values[:15, :30] = values[70] = np.nan
    found = transform(labelled(values), ["field", "d_up"], upward=300)
    assert np.array_equal(np.isnan(found["d_up"]), np.isnan(values))
    assert np.nanmax(np.abs(found["field"].values - gravity(up=300))) < 0.015 * gravity(up=300).max()


def test_a_large_blank_area_is_filled_level_by_level():
    from jaxinv.fields.derived._holes import fill

    y, x = np.mgrid[-1:1:301j, -1:1:260j]
    truth = np.sin(3 * x) * np.cos(2 * y)
    holes = (x + y > 0.8) | (np.random.default_rng(0).random(x.shape) < 0.3)
    filled = fill(np.where(holes, np.nan, truth), np.array([1 / 300, 1 / 259]))
    assert np.array_equal(filled[~holes], truth[~holes]) and np.abs(filled).max() < 1.5
    assert np.abs(filled - truth)[(x + y < 0.81) & (np.hypot(x, y) < 0.9)].max() < 0.01


def test_uneven_steps():
    east = EAST + 300 * np.sin(EAST / 1500)
    found = transform(labelled(gravity(east=east), east=east), "g_zz", upward=100)
    assert np.array_equal(found["easting"], east) and error(found, gravity("g_zz", 100, east)) < 0.002


def test_arrays_and_tracing():
    expected = transform(labelled(gravity()), "d_north", upward=-100, cutoff=600).values
    flipped = transform(gravity()[::-1], "d_north", spacing=(-125, 100), upward=-100, cutoff=600)
    np.testing.assert_allclose(flipped[::-1], expected, atol=1e-12)

    def peak(grid, upward):
        return transform(grid, "d_north", spacing=(125, 100), upward=upward, cutoff=600)[45, 50]

    value, slope = jax.jit(jax.value_and_grad(peak, 1))(gravity().astype(np.float32), -100.0)
    assert value.dtype == np.float32 and value == pytest.approx(expected[45, 50], rel=1e-4)
    assert slope == pytest.approx((peak(gravity(), -99) - peak(gravity(), -101)) / 2, rel=1e-3)


def test_float32_gives_no_amplified_rounding():
    grid = gravity().astype(np.float32)
    lowered = jax.jit(
        lambda cutoff: transform(jax.numpy.asarray(grid), upward=-500.0, spacing=(125, 100), cutoff=cutoff)
    )
    found = {cutoff: np.asarray(lowered(cutoff)) for cutoff in (1000.0, 600.0, 400.0, 300.0, 100.0)}
    assert np.isfinite(found[600]).all() and np.isnan(found[100]).all()
    for cutoff, single in found.items():
        double = transform(grid.astype(float), upward=-500, spacing=(125, 100), cutoff=cutoff)
        assert not np.abs(single - double).max() > 2e-3 * np.abs(double).max()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda g: g, {"quantity": "rtp"}, "direction"),
        (lambda g: g.assign_attrs(units="nT"), {"quantity": "g_zz"}, "cannot be derived"),
        (lambda g: g.assign_attrs(units="µGal"), {"quantity": "g_zz"}, "mGal"),
        (lambda g: g.rename(easting="lon", northing="lat"), {}, "Project"),
        (lambda g: g.roll(easting=3, roll_coords=True), {}, "Sort"),
        (lambda g: g * np.nan, {}, "only 0 nodes"),
        (lambda g: g[:3], {}, "at least 8"),
        (lambda g: g.values, {}, "spacing"),
        (lambda g: g, {"upward": -50, "noise": 100}, "as large as"),
        (lambda g: g, {"upward": -1e5, "noise": 0}, "overflows"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        transform(change(labelled(gravity())), **options)


def test_command_converts_units_and_keeps_the_grid(cli, tmp_path):
    write_grid(tmp_path / "in.nc", labelled(1000 * gravity(), units="µGal")[::-1], crs="EPSG:32735")
    assert (
        cli("transform", tmp_path / "in.nc", "-o", tmp_path / "out", "-q", "g_zz", "--upward", 200).code == 0
    )
    found = read_grid(tmp_path / "out" / "grid.nc")
    assert np.array_equal(found["northing"], NORTH[::-1]) and "32735" in found["crs"].attrs["crs_wkt"]
    assert error(found[::-1], gravity("g_zz", 200)) < 0.002
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["quantities"]["g_zz"]["units"] == "E" and "report.html" in summary["outputs"]


def test_command_asks_for_what_it_needs(cli, tmp_path):
    for flags, message in [
        ([], "nothing to do"),
        (["-q", "rtp"], "--direction"),
        (["-q", "rpt"], "Choose from"),
    ]:
        run = cli("transform", SAMPLE, "-o", tmp_path / "out", *flags)
        assert run.code == 2 and message in run.err and not (tmp_path / "out").exists()


def test_python_gives_what_the_command_gives(cli, tmp_path):
    write_grid(tmp_path / "in.nc", (1000 * noisy(gravity())).assign_attrs(units="µGal"))
    flags = ["-q", "g_zz", "--noise", 10, "--no-report"]
    assert cli("transform", tmp_path / "in.nc", "-o", tmp_path / "out", *flags).code == 0
    result = transform_grid(read_grid(tmp_path / "in.nc"), "g_zz", noise=10)
    np.testing.assert_array_equal(result.grid.g_zz, read_grid(tmp_path / "out" / "grid.nc"))
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert result.describe()["quantities"] == summary["quantities"]
    assert repr(result) == "GridTransform(g_zz on 101×120 nodes)"


def test_any_labelled_grid_plots_and_reports_with_its_warnings(tmp_path):
    with pytest.warns(JaxinvWarning, match="below the sources"):
        result = transform_grid(noisy(gravity()).rename(easting="x", northing="y").T, upward=-3000)
    assert [axes.get_title() for axes in result.plot().axes[:2]] == ["input", "field"]
    result.report(str(tmp_path / "r.html"))
    page = (tmp_path / "r.html").read_text()
    assert "below the sources" in page and "120 × 101" in page


@pytest.mark.filterwarnings("error")
def test_degrees_are_warned_of_and_holes_are_not():
    with pytest.warns(JaxinvWarning, match="could be degrees"):
        transform(labelled(gravity(), 25 + EAST / 1e5, NORTH / 1e5), upward=1e-3)
    values = gravity()
    values[50, 50] = np.nan
    assert np.isnan(transform(values, upward=100, spacing=(125, 100))).sum() == 1
