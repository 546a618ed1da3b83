"""The main field, against published values."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxinv import InputError, bodies
from jaxinv.fields.reductions._igrf import igrf, intensity

# Output of the IAGA's own program, igrf14syn (IGRF-14, 2024), as tabulated in the tests of JuliaSpace's
# SatelliteToolboxGeomagneticField.jl: year, km above the ellipsoid, colatitude, longitude; north, east, down in nT.
IAGA = np.array(
    [
        [1900.0, 232.32, 68.00, 165.11, 27505.75, 3089.91, 16985.88],
        [1923.1, 28.67, 44.61, 28.77, 22141.72, -93.49, 39125.76],
        [1958.9, 32.01, 52.63, 186.65, 24524.29, 4674.22, 31554.57],
        [1985.1, 1008.02, 0.05, 0.32, 678.99, -1271.86, 37824.90],
        [1990.6, 34.18, 34.51, 24.06, 16779.17, 1244.60, 46474.73],
        [1998.1, 548.95, 72.19, 227.43, 22391.45, 4240.41, 17643.02],
        [2012.2, 77.18, 4.81, 190.69, 750.04, 394.68, 55395.17],
        [2015.6, 68.83, 33.98, 176.27, 19582.40, 543.19, 46322.39],
        [2022.1, 829.10, 46.47, 114.85, 17590.40, -1731.07, 33147.28],
        [2027.0, 101.99, 68.54, 277.27, 24647.91, -2283.98, 29268.17],
    ]
)

# The British Geological Survey's test values for pyIGRF (IGRF-14, 2024), which are geocentric:
# year, colatitude, longitude, radius in km; north, east, down in nT.
BGS = np.array(
    [
        [1915, 155, -120, 6350, 14692.62, 12387.97, -59640.81],
        [1930, 135, -90, 6400, 23925.47, 10358.94, -30640.98],
        [1945, 115, -60, 6450, 23642.86, -200.29, -7607.92],
        [1960, 95, -30, 6500, 23647.00, -9302.27, -3610.73],
        [2005, 35, 60, 6650, 14718.37, 2842.99, 46050.88],
        [2020, 15, 90, 6700, 3734.07, 1294.17, 50833.13],
    ]
)


def components(main):
    """North, east and down."""
    dip, turn = np.radians(main[1:])
    return main.intensity * np.array([np.cos(dip) * np.cos(turn), np.cos(dip) * np.sin(turn), np.sin(dip)])


def test_the_iaga_program_is_matched_between_epochs():
    year, km, colatitude, longitude, *expected = IAGA.T
    np.testing.assert_allclose(
        components(igrf(longitude, 90 - colatitude, 1000 * km, year)), expected, atol=0.1
    )


def test_the_bgs_values_are_matched_through_an_independent_conversion():
    import pyproj

    year, colatitude, longitude, km, *expected = BGS.T
    theta, phi = np.radians([colatitude, longitude])
    place = 1000 * km * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    geodetic = pyproj.Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True).transform(*place)
    np.testing.assert_allclose(igrf(*geodetic, year).intensity, np.linalg.norm(expected, axis=0), atol=0.1)


def test_the_noaa_calculator_is_matched():
    # NOAA NCEI's calculator (model IGRF2020) at 5 km on 1 January 2010, as recorded in ppigrf's repository.
    east = components(igrf([-179, -90, 0, 60], 80, 5000, "2010-01-01"))[1]
    np.testing.assert_allclose(east, [594.3, -1729.0, -716.2, 3036.5], atol=0.1)
    north = components(igrf([-179, -90, 0, 100], -79, 5000, "2010-01-01"))[0]
    np.testing.assert_allclose(north, [-6829.7, 13186.9, 17810.4, -6128.3], atol=0.1)


@pytest.mark.parametrize(
    "date",
    [
        "2012-07-02",
        "2012-07-02T10:00+10:00",
        "2012.5",
        datetime.date(2012, 7, 2),
        datetime.datetime(2012, 7, 2),
        np.datetime64("2012-07-02", "ns"),
        pd.Timestamp("2012-07-02"),
        pd.Series(pd.to_datetime(["2012-07-02T10:00+10:00"])),
        ["2012-07-02", 2012.5, datetime.date(2012, 7, 2)],
    ],
)
def test_every_way_to_write_a_date(date):
    np.testing.assert_allclose(
        igrf(-60, -20, 0, date).intensity, igrf(-60, -20, 0, 2012.5).intensity, atol=1e-6
    )


def test_arguments_broadcast_and_one_point_can_induce():
    main = igrf([10, 20, 30], [[-40], [50]], 0, [1900, 1987.3, 2030])
    one = igrf(20, 50, 0, 1987.3)
    assert main.intensity.shape == (2, 3) and all(type(part) is float for part in one)
    np.testing.assert_allclose(np.array(main)[:, 1, 1], one)
    assert intensity([], [], [], 2000).shape == igrf([], [], [], 2000).intensity.shape == (0,)
    np.testing.assert_allclose(bodies.magnetize(0.1, inducing=one), bodies.magnetize(0.1, inducing=list(one)))


@pytest.mark.parametrize("pole", [90, -90])
def test_a_pole_is_the_limit_along_its_meridian(pole):
    at, beside = (
        components(igrf([0, 77, -140], latitude, 0, 2020)) for latitude in (pole, pole * (1 - 1e-7))
    )
    np.testing.assert_allclose(at, beside, atol=0.05)


@pytest.mark.parametrize(
    ("longitudes", "latitudes"),
    [((15, 45), (-40, -13)), ((177, 183), (-20, -15)), ((-180, 180), (87, 90)), ((-180, 180), (-90, -88))],
    ids=["3,000 km", "date line", "north pole", "south pole"],
)
def test_a_surveys_intensity_is_that_of_the_model(longitudes, latitudes):
    rng, count = np.random.default_rng(0), 40_000
    longitude = (rng.uniform(*longitudes, count) + 180) % 360 - 180
    latitude, height = rng.uniform(*latitudes, count), rng.uniform(-4000, 9000, count)
    dates = np.datetime64("2009-03-01") + rng.integers(0, 2500 * 86400, count).astype("timedelta64[s]")
    latitude[:2], height[2:5] = latitudes, 4e5  # the very edge, and a few readings in tiles of their own
    survey = longitude, latitude, height, dates
    expected = igrf(*(values[:1000] for values in survey)).intensity
    np.testing.assert_allclose(intensity(*survey)[:1000], expected, rtol=0, atol=0.05)


@pytest.mark.parametrize("function", [igrf, intensity])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 0, 0, 1899.9), "start of 1900"),
        ((0, 0, 0, "2150-01-01"), "the date is 2150-01-01"),
        ((0, 0, 0, 20150630), "the date is 20150630"),
        ((0, 0, 0, "03/04/2015"), "written like"),
        ((0, 0, 0, None), "missing"),
        ((0, 0, 0, np.array(["2015-01-01", "NaT"], "datetime64[s]")), "missing value.*index 1"),
        ((0, 91, 0, 2015), "latitude must be in degrees"),
        ((5e5, 0, 0, 2015), "longitude must be in degrees"),
        ((0, 0, -6e6, 2015), "height must be in metres"),
        ((0, np.nan, 0, 2015), "latitude holds 1 NaN"),
        (([0, 1], [0, 1, 2], 0, 2015), "shapes"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(InputError, match=message):
        function(*arguments)
