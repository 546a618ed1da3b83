"""Which cells the default grid covers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import fields
from tests.fields.surveys import SIDE, flown, gravity, stations

FIXED = {"depths": [1500], "weights": [1, 0], "noise": 0.01, "keep_suspects": True}


def gridded(places, **options):
    at = places.real, places.imag, np.zeros(places.size)
    return fields.fit(at, gravity(at), **FIXED).grid(**options).field


@settings(max_examples=6)
@given(angle=st.floats(0, 3), lines=st.booleans())
def test_the_grid_fills_the_survey_and_ends_soon_after_it(angle, lines):
    east, north = flown(13, 60)[0][:2] if lines else stations(600)[:2]
    turn, gap = np.exp(1j * angle), SIDE / (12 if lines else 600**0.5)
    field = gridded((east + 1j * north) * turn)
    nodes = (field.easting.values + 1j * field.northing.values[:, None]) / turn - SIDE * (0.5 + 0.5j)
    beyond, filled = np.maximum(abs(nodes.real), abs(nodes.imag)) - SIDE / 2, np.isfinite(field.values)
    assert filled[beyond < -gap].all() and beyond[filled].max() < 1.6 * gap
    at = (east + 1j * north) * turn
    assert np.isfinite(field.interp(easting=("at", at.real), northing=("at", at.imag))).all()


@pytest.mark.filterwarnings("ignore:.*Withheld")
def test_a_stray_station_makes_no_island_unless_a_distance_is_given():
    places = np.dot([1, 1j], stations(600)[:2])
    strayed = np.r_[places, 1.2 * SIDE + 0.5j * SIDE]
    assert gridded(strayed).shape == gridded(places).shape
    assert np.isfinite(
        gridded(strayed, max_distance=500).sel(easting=1.2 * SIDE, northing=SIDE / 2, method="nearest")
    )


@pytest.mark.filterwarnings("ignore:.*Withheld")
@pytest.mark.parametrize("places", [1, 12])
def test_a_few_stations_aloft_do_not_raise_the_grid(places):
    at = np.array(stations(400))
    at[:, :24] = at[:, np.arange(24) % places] + [[0], [0], [800]]
    assert fields.fit(at, gravity(at), **FIXED).grid().height == pytest.approx(200, abs=2)
