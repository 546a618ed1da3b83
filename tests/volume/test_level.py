"""The level that is fitted with a model, and the warnings of models that no rock can have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import JaxinvWarning, bodies, volume
from tests.traceable.cases_volume import GRAVITY, plan
from tests.volume.test_invert import BLOCK, DENSITY, MESH, POINTS, SIGMA, VALUES, distance, run

INDUCING = (50_000, 60, 10)


def total_field(magnetization):
    values = bodies.prism_magnetic(POINTS, BLOCK, magnetization, field="total", direction=INDUCING[1:])
    return values + np.random.default_rng(0).normal(0, 0.01 * np.abs(values).max(), values.size)


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"compact": 3}, {"method": "fft"}])
def test_a_level_is_found_and_leaves_the_model_alone(options):
    clean, result = run(**options), run(VALUES - 30, **options)
    assert clean.regional == {"level": 0} and result.regional["level"] == pytest.approx(
        -30, abs=0.05 * VALUES.max()
    )
    assert distance(result.model, clean.model) < (0.3 if "lower" in options else 0.1)
    assert result.total == pytest.approx(DENSITY * 300 * 300 * 240, rel=0.45)
    field = bodies.prism_gravity(POINTS, MESH.prisms, result.model)
    np.testing.assert_allclose(result.predicted, field + result.regional["level"], atol=1e-4)
    assert np.mean(((result.predicted - (VALUES - 30)) / SIGMA) ** 2) == pytest.approx(1, abs=0.02)
    assert "A level of -" in result.notes[0] and not clean.notes


@given(st.floats(0.5, 5e3), st.sampled_from([-1, 1]))
def test_the_model_is_the_same_for_any_level(size, sign):
    first, second = (volume.solve(plan(), GRAVITY + level) for level in (1, sign * (size + 1)))
    assert distance(second.model, first.model) < 1e-6
    assert second.regional["level"] - first.regional["level"] == pytest.approx(sign * (size + 1) - 1)


def test_a_traced_solve_fits_the_level_as_the_host_does():
    result, expected = (
        jax.jit(volume.solve)(plan(), jnp.asarray(GRAVITY + 5)),
        volume.solve(plan(), GRAVITY + 5),
    )
    assert result.status == 0 and distance(np.asarray(result.model), expected.model) < 1e-3
    assert result.regional["level"] == pytest.approx(5, abs=0.1)


def test_a_magnetic_level_is_found_and_induction_is_stated(caplog, tmp_path):
    caplog.set_level("INFO", "jaxinv")
    values = total_field(bodies.magnetize(0.05, inducing=INDUCING))
    result = run(values + 700, sigma=0.01 * np.abs(values).max(), inducing=INDUCING)
    assert result.regional["level"] == pytest.approx(700, abs=0.02 * np.abs(values).max())
    result.report(tmp_path / "page.html")
    for text in caplog.text, (tmp_path / "page.html").read_text():
        assert "assumed to be induced" in text and "vector=True" in text
    assert result.summary["magnetization"] == "induced"


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES - 300, {"regional": "none"}, "No rock has the density.*regional='auto'"),
        (100 * VALUES, {"sigma": 1}, "No rock has the density.*wrong unit"),
        (VALUES, {"reference": 2670.0}, "only undoes it"),
        (
            total_field((0, -1, 1.7)),
            {"sigma": 50, "inducing": INDUCING, "lower": -1e-3},
            "Without the bounds",
        ),
        (3 - VALUES, {"lower": 0}, "bounds allow their sign"),
        (total_field((0, 200, -350)), {"sigma": 1000, "inducing": INDUCING}, "impossible outside magnetite"),
        (total_field((0, -1, 1.7)), {"sigma": 5, "inducing": INDUCING}, "they are remanent: see vector=True"),
    ],
)
def test_impossible_models_are_warned_of(values, options, message):
    with pytest.warns(JaxinvWarning, match=message):
        run(values, **options)


def test_gravity_is_not_taken_for_magnetics_in_silence(cli, tmp_path):
    for column, code, message in ("g_zz", 2, "gradient of gravity"), ("gravity", 0, "named like gravity"):
        table = np.column_stack([*POINTS, VALUES])
        np.savetxt(
            tmp_path / "data.csv",
            table,
            delimiter=",",
            header=f"easting,northing,height,{column}",
            comments="",
        )
        options = "--inducing", *INDUCING, "--cell", 200, "--misfit", 9, "--no-errors", "--no-report"
        found = cli("volume", tmp_path / "data.csv", *options, "-o", tmp_path / column)
        assert found.code == code and message in found.err and "--inducing was given" in found.err
