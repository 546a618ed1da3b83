"""Standard errors that hold at each place, and the fit's check of itself."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from jaxinv import JaxinvWarning, fields
from tests.fields.surveys import flown, gravity, magnetic, noisy, rms, stations, targets

AT = stations(500)
VALUES, NOISE = noisy(gravity(AT))


def test_the_errors_follow_the_roughness():
    """Shallow sources crowd the western third. One amplitude for all would be too small there, too large elsewhere."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, [4000, 12_000], (120, 2))
    at, new = ((*stations(count, seed)[:2], np.zeros(count)) for count, seed in ((900, 0), (1500, 1)))
    model = fields.fit(at, targets(at, places, 500) + rng.normal(0, 1, 900))
    misses, errors = model.predict(new) - targets(new, places, 500), model.standard_error(new)
    rough, quiet = new[0] < 4000, new[0] > 7000
    assert rms(misses[rough]) > 10 * rms(misses[quiet])
    for part in (rough, quiet):
        assert np.mean(np.abs(misses[part]) < 1.96 * errors[part]) > 0.85
        assert 0.4 < rms(misses[part]) / rms(errors[part]) < 1.5


@pytest.mark.main
def test_local_errors_have_no_seams_and_ignore_the_other_points():
    at = stations(1500)
    model = fields.fit(at, noisy(gravity(at))[0], solver="fast")
    transect = np.linspace(500, 11_500, 40_000), np.linspace(2000, 9000, 40_000), 400
    errors = model.standard_error(transect)
    assert np.abs(np.diff(np.log(errors))).max() < 0.002  # over 0.3 m, where a seam would show in full
    np.testing.assert_allclose(
        model.standard_error([axis[::500] for axis in transect[:2]] + [400]), errors[::500]
    )


def test_the_self_check_matches_real_refits():
    model = fields.fit(AT, VALUES)
    check, xy = model.describe()["self_check"], np.c_[AT[0], AT[1]]
    others = [np.delete(np.arange(500), i) for i in range(500)]
    spline = [
        RBFInterpolator(xy[rest], VALUES[rest], neighbors=24)(xy[[i]])[0] for i, rest in enumerate(others)
    ]
    assert 0.8 < check["spline_error"] / rms(spline - VALUES) < 1.001  # it gets the best of three smoothings
    assert check["error"] == pytest.approx(rms(model.residuals().leave_one_out), rel=0.03)
    assert check["withheld"] == "stations" and 0.91 < check["coverage"] < 0.98 and not model.warnings


def test_dense_lines_are_withheld_whole():
    at, line = flown(16, 100)
    values = noisy(magnetic(at, (60, 20)))[0]
    model = fields.fit(at, values, lines=line)
    misses = []
    for held in (line % 4 == fold for fold in range(4)):
        rest = fields.fit(
            np.array(at)[:, ~held], values[~held], lines=line[~held], parameters=model.parameters, average=0
        )
        misses.append(rest.predict(np.array(at)[:, held]) - values[held])
    check = model.describe()["self_check"]
    assert check["withheld"] == "lines" and check["error"] == pytest.approx(rms(misses), rel=0.35)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": np.random.default_rng(0).normal(size=500)}, "mostly noise"),
        ({"depths": [30_000], "noise": 0.3}, "set by hand may not suit"),
        ({"sigma": 30 * NOISE}, "sigma far exceeds"),
    ],
)
def test_a_poor_fit_names_its_cause(options, message):
    with pytest.warns(JaxinvWarning, match=message):
        model = fields.fit(**{"coordinates": AT, "values": VALUES} | options)
    assert any(message in warning for warning in model.warnings)


def test_a_grid_far_outside_the_values_is_warned_of():
    model = fields.fit(
        AT, VALUES + np.random.default_rng(0).normal(0, 0.3, 500), depths=[4000], weights=[1, 0], noise=1e-5
    )
    with pytest.warns(JaxinvWarning, match="far outside the values'"):
        model.grid()


def test_errors_above_the_stations_allow_for_a_field_wider_than_the_survey():
    def truth(east, north, up):
        distance = np.sqrt((east - 6e3) ** 2 + (north - 6e3) ** 2 + (up + 6e3) ** 2)
        return gravity((east, north, up)) + 6e3**2 * (up + 6e3) / distance**3

    model, above = fields.fit(AT, noisy(truth(*AT), 0.001)[0]), (*stations(300, 1)[:2], np.full(300, 900.0))
    assert 0.3 < rms((model.predict(above) - truth(*above)) / model.standard_error(above)) < 2


def test_a_reading_that_rules_the_scores_is_warned_of():
    values = VALUES + 300 * NOISE * (np.arange(500) == 9)
    with pytest.warns(JaxinvWarning, match=f"east {AT[0][9]:.8g} .* without keep_suspects"):
        fields.fit(AT, values, keep_suspects=True)
