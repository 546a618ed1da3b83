"""The regional and the residual field against a deep and a shallow source."""

import dataclasses

import numpy as np
import pytest

from jaxinv import InputError, fields
from jaxinv.fields.covariance._drape import Layer
from jaxinv.fields.sources._separate import _only, _widest_split
from jaxinv.fields.strike._layer import Strike
from tests.fields import ideal
from tests.fields.surveys import rms
from tests.fields.test_euler import AT

INSIDE = (*np.meshgrid(*[np.linspace(1500, 6500, 15)] * 2), 20.0)


def parts_at(points):
    """A deep source's field, which peaks near 30 mGal over a level, and that of two shallow ones, near 5."""
    shallow = ideal.field("sphere", points, [3000, 3000, -600]) - ideal.field(
        "sphere", points, [5500, 4500, -600]
    )
    return 4e8 * ideal.field("sphere", points, [4500, 5000, -5000]) - 120, 1e6 * shallow


@pytest.fixture(scope="module")
def model():
    noise = np.random.default_rng(0).normal(0, 0.05, 500)
    return fields.fit(AT, sum(parts_at(AT)) + noise, kind="gravity", lines=False)


def test_a_deep_and_a_shallow_source_come_apart_and_add_up(model, tmp_path):
    parts, (deep, shallow) = fields.separate(model), parts_at(INSIDE)
    regional, residual = parts.predict(INSIDE)
    assert 600 < parts.depth < 5000
    assert rms(regional - deep) < 0.05 * np.ptp(deep) and rms(residual - shallow) < 0.1 * np.ptp(shallow)
    np.testing.assert_allclose(regional + residual, model.predict(INSIDE), atol=1e-9)
    above, below = (parts.predict((*INSIDE[:2], up))[0] for up in (21, 19))
    np.testing.assert_allclose(parts.predict(INSIDE, "d_up")[0], (above - below) / 2, atol=1e-6)
    parts.report(tmp_path / "report.html")
    assert "regional" in (tmp_path / "report.html").read_text()


def test_a_draped_grid_holds_the_values_at_its_nodes(model):
    parts = fields.separate(model)
    grid = parts.grid(spacing=500, drape="survey", clearance=30).isel(easting=slice(4, 9), northing=6)
    expected = parts.predict((grid.easting.values, float(grid.northing), grid.upward.values))
    np.testing.assert_allclose([grid.regional, grid.residual], expected, atol=1e-8)


def test_the_fields_of_draped_and_flat_layers_add_up_one_by_one(tmp_path):
    at = (*AT[:2], 300 * np.sin(AT[0] / 1500))
    weights = np.array([[1.0, 0], [3, 0], [9, 0]])
    parameters = fields.Parameters(np.array([700.0, 1500, 5000]), weights, 0.05, drape=(400.0, 800.0, 0.0))
    fields.fit(at, sum(parts_at((*at[:2], at[2] + 300))), parameters=parameters, lines=False).save(
        tmp_path / "m.nc"
    )
    model, points = fields.load(tmp_path / "m.nc"), (*INSIDE[:2], 400)
    level, *layers = (_only(model, kept).predict(points) for kept in np.eye(4, 3, -1, dtype=bool))
    assert np.ptp(level) == 0 and min(map(np.ptp, layers)) > 0.3
    np.testing.assert_allclose(sum(layers) - 2 * level, model.predict(points), atol=1e-4)
    regional, residual = fields.separate(model, 1100).predict(points)
    np.testing.assert_allclose(
        [regional, residual], [layers[1] + layers[2] - level, layers[0] - level], atol=1e-4
    )


def test_the_sources_that_follow_the_strike_are_residual(model):
    source = Layer((np.zeros(1), np.zeros(1), np.full(1, 700.0), np.zeros(1, int)), np.full((1, 1), 1e6))
    followed = dataclasses.replace(model, _strike=Strike(source, None, None, None))
    change = np.subtract(fields.separate(followed).predict(INSIDE), fields.separate(model).predict(INSIDE))
    assert not change[0].any() and change[1].max() > 1


@pytest.mark.parametrize(
    ("depths", "split"),
    [((900, 3600, 9000), 1800), ((40, 900, 3600), 1800), ((40, 1000, 1100), 200), ((800, 900), None)],
)
def test_the_default_split_is_the_widest_under_what_the_stations_resolve(depths, split):
    assert _widest_split(np.array(depths, float), 200) == split


def test_refusals(model):
    for depth, message in ((1, "no layer above"), (1e7, "no layer under"), (-5, "depth"), (np.nan, "depth")):
        with pytest.raises(InputError, match=message):
            fields.separate(model, depth)
    with pytest.raises(InputError, match="not linear"):
        fields.separate(model).predict(INSIDE, "tilt")
    restoring = dataclasses.replace(model, _metadata=model._metadata._replace(terrain=object()))
    for function in (fields.separate, fields.euler):
        with pytest.raises(InputError, match="complete Bouguer anomaly"):
            function(restoring)
