"""Euler solutions against ideal sources in closed form."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, fields
from jaxinv.fields.sources import _homogeneous
from jaxinv.fields.sources._merge import _with_index
from tests.fields import ideal

RNG = np.random.default_rng(0)
AT = (*RNG.uniform(0, ideal.SIDE, (2, 500)), RNG.uniform(0, 10, 500))
DIRECTIONS = [(35, -20), (-60, 110)]  # of the field, and of a remanent magnetization
TOP, STRIKE = np.array([4200.0, 3700, -900]), 65.0


def fitted(values, share=0.01, at=AT, **options):
    return fields.fit(
        at, ideal.noisy(values, np.random.default_rng(1), share), lines=False, keep_suspects=True, **options
    )


@pytest.fixture(scope="module")
def sphere():
    return fitted(ideal.field("sphere", AT, TOP), kind="gravity")


@pytest.mark.parametrize("kind", ["gravity", "magnetic"])
@pytest.mark.parametrize("shape", ideal.INDICES)
def test_an_ideal_source_gives_one_answer_within_five_percent(shape, kind):
    values = ideal.field(shape, AT, TOP, STRIKE, DIRECTIONS if kind == "magnetic" else None)
    values = values + np.ptp(values) * (3 + 0.2 * AT[0] / ideal.SIDE)  # a level and a trend
    found = fields.euler(fitted(values, kind=kind))
    assert list(ideal.matched(found, [shape], TOP[None], STRIKE)) == [0] and found.depth.size == 1
    assert found.structural_index == ideal.INDICES[shape] + (kind == "magnetic")
    assert found.upward == pytest.approx(TOP[2], rel=0.05)
    assert abs(found.upward - TOP[2]) < 3 * found.depth_error < 0.4 * found.depth
    assert found.depth == pytest.approx(5 - found.upward, abs=5)
    if shape == "dyke":
        assert found.strike == pytest.approx(STRIKE, abs=2) and found.length > ideal.SIDE / 2


def test_two_sources_on_a_stretched_map_keep_their_places_and_their_depths_on_the_ground():
    tops = np.array([[2200.0, 2500, -700], [5800, 5300, -1000]])
    corner = np.array([1e6, 8.39e6])  # Web Mercator at 60° north, which doubles distances
    at = (*(corner[:, None] + 2 * np.array(AT[:2])), AT[2])
    values = ideal.field("sphere", AT, tops[0]) - 2 * ideal.field("sphere", AT, tops[1])
    found = fields.euler(fitted(values, 0.003, at, crs="EPSG:3857"))
    table = found.table().sort_values("depth")
    miss = np.abs(table[["easting", "northing"]].values - corner - 2 * tops[:, :2])
    assert miss.max() < 120 and (miss < 3 * table[["easting_error", "northing_error"]].values).all()
    np.testing.assert_allclose(table.upward, tops[:, 2], rtol=0.04)
    assert "Mercator" in found.to_xarray().crs.attrs["crs_wkt"]


def test_noise_gives_no_source(tmp_path):
    model = fields.fit(AT, np.random.default_rng(2).normal(size=500), lines=False)
    with pytest.warns(JaxinvWarning, match="No source was found"):
        found = fields.euler(model)
    assert found.table().shape == (0, 14) and found.to_xarray().sizes["source"] == 0
    found.report(tmp_path / "report.html")
    assert "No source was found" in (tmp_path / "report.html").read_text()


def test_a_given_index_is_held_and_a_lower_one_lifts_the_source(sphere):
    right = fields.euler(sphere, index=2)
    with pytest.warns(
        JaxinvWarning, match=r"contradict.* 1 for source 1 .* of (1.[7-9]|2.[0-3]), .* too shallow"
    ):
        low = fields.euler(sphere, index=1)
    assert not right.warnings
    assert (right.structural_index[0], low.structural_index[0], low.estimated_index_error[0]) == (2, 1, 0)
    assert right.upward == pytest.approx(TOP[2], rel=0.03) and low.depth[0] < 0.9 * right.depth[0]


def test_a_strong_deep_body_does_not_turn_a_sphere_into_a_pipe():
    rng = np.random.default_rng(2)
    east, north = rng.uniform(-3000, 3000, (2, 400))
    values = sum(peak * (1 + (east**2 + north**2) / z**2) ** -1.5 for peak, z in [(2, 500), (10, 4000)])
    found = fields.euler(fields.fit((east, north, 0), values + rng.normal(0, 0.01, 400), kind="gravity"))
    assert found.structural_index[0] == 2 and found.depth[0] == pytest.approx(500, rel=0.05)


def test_a_broad_body_is_named_as_no_ideal_one():
    shifts = [(east, north, 0) for east in (-300, 0, 300) for north in (-300, 0, 300)]
    values = sum(ideal.field("sphere", AT, TOP + each, directions=DIRECTIONS) for each in shifts)
    with pytest.warns(JaxinvWarning, match="No ideal body .* source 1 "):
        found = fields.euler(fitted(values, 0.001, kind="magnetic"))
    assert found.upward[0] < TOP[2] - 2 * found.depth_error[0]


def test_the_picture_holds_whole_error_bars(sphere):
    found = fields.euler(sphere)
    found = dataclasses.replace(found, depth_error=0.3 * found.depth)
    deepest, shallowest = found.plot().axes[1].get_ylim()
    assert 0 < shallowest < 0.4 * found.depth[0] and deepest > 1.6 * found.depth[0]


def test_a_split_between_close_layers_warns(sphere):
    weights = np.ones_like(sphere.parameters.weights)
    model = fitted(ideal.field("sphere", AT, TOP), depths=[600, 1080, 1200], weights=weights)
    with pytest.warns(JaxinvWarning, match="residual can hold much of the regional"):
        parts = fields.separate(model)
    assert 600 < parts.depth < 1080 and not fields.separate(model, 800).warnings


def test_refusals(sphere):
    for index in (3, np.nan, "2"):
        with pytest.raises(InputError, match="from -1 .* to 2"):
            fields.euler(sphere, index=index)
    with pytest.raises(InputError, match="need a model from"):
        fields.euler(np.zeros((4, 4)))
    with pytest.raises(InputError, match="one column"):
        fields.euler(fields.fit(AT, np.c_[AT[2], AT[2]], parameters=sphere.parameters, lines=False))
    profile = (AT[0], 0.5 * AT[0] + AT[2], AT[2])
    with pytest.raises(InputError, match="along a profile"):
        fields.euler(fields.fit(profile, np.sin(AT[0] / 900), parameters=sphere.parameters, lines=False))


@pytest.mark.parametrize("seed", range(5))
def test_homogeneous_fields_satisfy_the_equations_of_euler_and_laplace(seed):
    rng, step = np.random.default_rng(seed), 1e-3
    points, index = rng.uniform([-2, -2, 0.5], [2, 2, 2], (1, 30, 3)), rng.uniform(-1, 4, 1)
    for function in (_homogeneous.compact, lambda at, n: _homogeneous.elongated(at[..., 0], at[..., 2], n)):
        here = function(points, index)
        np.testing.assert_allclose(function(1.7 * points, index), 1.7**-index * here, rtol=1e-10)
        around = sum(function(points + move, index) for move in step * np.r_[np.eye(3), -np.eye(3)])
        assert np.abs(around - 6 * here).max() / step**2 < 5e-3 * np.abs(here).max()


def test_the_error_of_a_depth_spans_the_indices_that_the_data_allow():
    def solved(
        index, error
    ):  # the source sinks by 400 m for each unit of the index, and is else known to 5 m
        slope = np.array([0, 0, -400, 1])
        covariance = error**2 * np.outer(slope, slope) + np.diag([25, 25, 25, 0])
        position, errors, chosen = _with_index(np.r_[0, 0, -400 * index, index], covariance, (0, 3))
        return position[2], errors[2], chosen

    assert solved(2.02, 0.03) == pytest.approx((-800, 5, 2), abs=0.3)
    assert solved(1.51, 0.4) == pytest.approx((-800, 400 / 2**0.5, 2), rel=0.04)
    assert solved(1.5, 0.03) == pytest.approx((-600, 13, 1.5), rel=0.01)


def test_the_command_writes_both_results_and_spares_the_fit(cli, tmp_path):
    deep = ideal.field("sphere", AT, [3000, 5000, -6000])
    model = fitted(ideal.field("sphere", AT, TOP) + 100 * deep, 0.002, kind="gravity")
    (fit := tmp_path / "fit").mkdir()
    model.save(fit / "model.nc")
    (fit / "summary.json").write_text("{}")
    assert cli("sources", fit, "-o", tmp_path / "out", "--spacing", 400, "--height", 50).code == 0
    assert pd.read_csv(tmp_path / "out" / "euler.csv").upward[0] == pytest.approx(TOP[2], rel=0.05)
    with xr.open_dataset(tmp_path / "out" / "grid.nc") as grid:
        whole = model.grid(spacing=400, height=50, errors=False).field
        np.testing.assert_allclose(grid.regional + grid.residual, whole, atol=1e-3)
    assert 900 < json.loads((tmp_path / "out" / "summary.json").read_text())["separation"]["depth"] < 6000
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 2
    assert cli("sources", fit, "-o", fit, "--force").code and (fit / "summary.json").read_text() == "{}"


def test_the_command_goes_on_without_a_split_unless_one_was_asked_for(cli, tmp_path):
    fitted(ideal.field("sphere", AT, TOP), depths=[800, 900, 1000]).save(model := tmp_path / "model.nc")
    assert cli("sources", model, "-o", tmp_path / "out", "--no-report").code == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"euler.csv", "summary.json"}
    assert "No grid was written" in (tmp_path / "out" / "summary.json").read_text()
    assert cli("sources", model, "-o", tmp_path / "asked", "--spacing", 100).code
    assert not (tmp_path / "asked").exists()
