"""The direction of the sources' magnetization: its estimate, and the note where it is assumed."""

import json
import logging

import jax.numpy as jnp
import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning, fields, io
from tests.fields import remanent
from tests.fields.remanent import apart, cube, grid, noisy

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")
FIELD, SOURCES, MIDDLE = (-35, -15), (40, 110), cube(3000, 3000)
ASSUMED = "assumed to be magnetized along the main field"


def with_noise(values, share=0.01):
    return noisy(values, share, np.random.default_rng(0))


def said(result, folder):
    """The note of summary.json, which the log and the report must hold too."""
    assert result.code == 0, result.err
    summary = json.loads((folder / "summary.json").read_text())
    note = summary["magnetization_note"].removesuffix(" That declination is from true north.")
    assert result.err.count(note) == 1 and note in (folder / "report.html").read_text()
    return note, summary


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(remanent.INCLINATIONS))
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_random_blocks(seed, inclination):
    random = np.random.default_rng(seed)
    field, truth = (inclination, random.uniform(-30, 30)), remanent.anywhere(random)
    found = fields.magnetization(
        noisy(grid(remanent.block(random), field, truth), 0.015, random), direction=field
    )
    assert apart(found, truth) < min(10, 3 * found.uncertainty)


def test_holes_axes_and_a_main_field_left_in():
    values = with_noise(grid(MIDDLE, FIELD, SOURCES))
    values[20:23, 25:30] = np.nan
    values = (values + 30_000 + 0.02 * values.easting)[::-1].T.assign_attrs(inclination=-35, declination=-15)
    assert apart(fields.magnetization(values), SOURCES) < 4


def test_the_reduction_uses_the_estimate():
    values, truth = grid(MIDDLE, FIELD, SOURCES).values, grid(MIDDLE, (90, 0), (90, 0)).values
    options = {"spacing": remanent.SIDE / 47, "direction": FIELD}
    assert (
        np.abs(fields.transform(values, "rtp", magnetization="auto", **options) - truth).max()
        < 0.05 * truth.max()
    )
    assert np.abs(fields.transform(values, "rtp", **options) - truth).max() > 0.5 * truth.max()
    with pytest.raises(InputError, match="not JAX arrays"):
        fields.transform(jnp.asarray(values), "rtp", magnetization="auto", **options)


def test_unlike_sources_warn_and_a_region_picks_one():
    values = with_noise(grid(cube(1600, 1800), FIELD, SOURCES) + grid(cube(4400, 4200), FIELD, FIELD))
    with pytest.warns(JaxinvWarning, match="sources differ.*region="):
        found = fields.magnetization(values, direction=FIELD)
    assert len(found.warnings) == 1 and min(apart(found, SOURCES), apart(found, FIELD)) < 5
    assert apart(fields.magnetization(values, direction=FIELD, region=(0, 3000, 0, 3300)), SOURCES) < 5


@pytest.mark.parametrize(("noise", "cause"), [(0.01, "strike of 90°"), (100, "above the noise")])
def test_a_dyke_and_noise_leave_it_open(noise, cause):
    values = with_noise(grid([-1e5, 1e5, 2900, 3100, -1000, -150], FIELD, SOURCES), noise)[8:40, :32]
    with pytest.warns(JaxinvWarning, match=f"do not determine.*{cause}"):
        assert fields.magnetization(values, direction=FIELD).uncertainty > 25


def test_bad_input():
    values = grid(MIDDLE, FIELD, SOURCES)
    for data, options, message in (
        (values.values, {}, "Pass a model"),
        (values, {"direction": None}, "direction of the Earth's field"),
        (values.assign_attrs(units="mGal"), {}, "are gravity"),
        (0 * values + 7, {}, "no anomaly"),
        (np.nan * values, {}, "data have 0"),
        (values, {"region": (0, 500, 0, 500)}, "region has 16"),
        (values, {"region": (500, 0, 0, 500)}, "rising order"),
    ):
        with pytest.raises(InputError, match=message):
            fields.magnetization(data, **{"direction": FIELD, **options})


def test_transform_says_what_it_assumes_or_finds(cli, tmp_path):
    """On a polar map whose north is 45° from true north."""
    values = with_noise(grid(MIDDLE, FIELD, SOURCES))
    values = values.assign_coords(easting=values.easting + 1.5e6, northing=values.northing + 1.5e6)
    io.write_grid(tmp_path / "in.nc", values, crs="EPSG:3031")
    turn = pyproj.Proj("EPSG:3031").get_factors(45, -70).meridian_convergence
    command = ("transform", tmp_path / "in.nc", "-o", out := tmp_path / "out", "--force")
    command += ("--direction", FIELD[0], FIELD[1] + turn)

    note, summary = said(cli(*command, "-q", "rtp"), out)
    assert ASSUMED in note and "--magnetization" in note and not summary["warnings"]
    note, summary = said(cli(*command, "-q", "rtp", "--estimate-magnetization"), out)
    assert apart(summary["magnetization"], SOURCES) < 4 > summary["magnetization_uncertainty"]
    assert f"declination {summary['magnetization'][1] + turn:.1f}°" in note
    for words in (("-q", "b_u"), ("-q", "rtp", "--magnetization", 40, 20)):
        result = cli(*command, *words, "--no-report")
        assert result.code == 0 and ASSUMED not in result.err + (out / "summary.json").read_text()
    assert "not both" in cli(*command, "--magnetization", 40, 20, "--estimate-magnetization").err


@pytest.mark.slow
def test_fit_and_predict(cli, tmp_path, caplog):
    points = remanent.scattered(400, np.random.default_rng(0))
    values = with_noise(remanent.anomaly(points, [2400, 3600, 2500, 3500, -900, -400], FIELD, SOURCES))
    table, out = tmp_path / "in.csv", tmp_path / "out"
    io.write_csv(table, dict(zip(("easting", "northing", "upward", "tfa"), (*points, values))))
    command = ("fit", table, "-o", out, "--force", "--no-errors", "--no-residuals", "-q", "rtp")
    note, summary = said(cli(*command, "--direction", *FIELD, "--estimate-magnetization"), out)
    assert "estimated" in note and apart(summary["magnetization"], SOURCES) < 6

    model, point = fields.load(out), (3000, 3000, 300)
    assert model.describe()["magnetization_note"] == note
    assert model.predict(point, "rtp") == model.predict(point, "rtp", magnetization=summary["magnetization"])
    induced = model.with_magnetization(None)
    with caplog.at_level(logging.INFO, "jaxinv"):
        assert induced.predict(point, "rtp") == model.predict(point, "rtp", magnetization=FIELD)
    assert caplog.text.count(ASSUMED) == 1 and "magnetization_uncertainty" not in induced.describe()
    assert ASSUMED in said(cli(*command, "--direction", *FIELD), out)[0]

    predict = ("predict", out / "model.nc", "--at", table, "-o", tmp_path / "at.csv", "--force")
    assert ASSUMED in cli(*predict, "-q", "rtp").err
    result = cli(*predict, "-q", "rtp", "--estimate-magnetization")
    assert result.code == 0 and note in result.err and ASSUMED not in result.err
    assert "goes with -q rtp" in cli(*predict, "--estimate-magnetization").err


def test_fit_refuses_to_estimate_it_from_gravity(cli, examples):
    result = cli("fit", "examples/data/survey.csv", "-o", "out", "--estimate-magnetization")
    assert (
        result.code == 2 and "--estimate-magnetization is for" in result.err and "Solving" not in result.err
    )


@pytest.mark.slow
def test_bodies_say_what_they_assume(cli, tmp_path):
    points = remanent.scattered(60, np.random.default_rng(0))
    io.write_csv(tmp_path / "at.csv", dict(zip(("easting", "northing", "upward"), points)))
    (tmp_path / "in.csv").write_text(
        "shape,easting,northing,upward,susceptibility\ndipole,3000,3000,-900,1e7\n"
    )
    options = ("--inducing", 50_000, *FIELD, "-o")
    result = cli(
        "bodies", "forward", tmp_path / "in.csv", "--at", tmp_path / "at.csv", *options, tmp_path / "a"
    )
    assert "remanence_inclination" in said(result, tmp_path / "a")[0]
    fit = ("bodies", "fit", tmp_path / "a/predicted.csv", "--value", "total", "--shape", "dipole")
    note = said(cli(*fit, *options, tmp_path / "b"), tmp_path / "b")[0]
    assert ASSUMED in note and "--remanent" in note
