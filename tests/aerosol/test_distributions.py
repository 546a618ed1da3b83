import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad

from jaxinv import InputError
from jaxinv.aerosol import Distribution, convert, mie, optical_depth

FORMS = [f"d{weight}/d{per}" for weight in "NAV" for per in ("r", "lnr")]
CASES = {
    "normal": (Distribution.normal(0.3, 0.2), stats.truncnorm(-1.5, np.inf, 0.3, 0.2)),
    "narrow normal": (Distribution.normal(0.5, 0.02), stats.norm(0.5, 0.02)),
    "lognormal": (Distribution.lognormal(0.2, 1.8), stats.lognorm(np.log(1.8), scale=0.2)),
    "junge": (Distribution.junge(4), stats.truncpareto(3, 10, scale=0.1)),
    "rosin_rammler": (Distribution.rosin_rammler(8, 1.5), stats.halfgennorm(1.5, scale=0.25)),
    "nukiyama_tanasawa": (Distribution.nukiyama_tanasawa(2, 16, 2), stats.maxwell(scale=32**-0.5)),
    "khrgian_mazin": (Distribution.khrgian_mazin(10), stats.gamma(3, scale=0.1)),
    "deirmendjian": (Distribution.deirmendjian(1, 9, 0.5), stats.gengamma(4, 0.5, scale=1 / 81)),
    "gamma": (Distribution.gamma(1.5, 0.1), stats.gamma(2.5, scale=0.1)),
    "two_term": (Distribution.two_term(5, 1, 1), stats.expon(scale=0.2)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_density_and_moments_match_scipy(name):
    ours, theirs = CASES[name]
    radius, orders = np.array([0.05, 0.15, 0.5, 0.9, 2.0]), [0, 0.5, 1, 2, 3]
    np.testing.assert_allclose(ours.density(radius), theirs.pdf(radius), rtol=1e-10)
    ends = theirs.ppf(1e-15), theirs.isf(1e-22)
    expected = [quad(lambda r, k=k: r**k * theirs.pdf(r), *ends, points=[0.11, 0.5])[0] for k in orders]
    np.testing.assert_allclose(ours.moment(orders), expected, rtol=1e-7)


def test_forms_integrate_to_the_totals():
    two = Distribution.two_term(5, 20, 0.3, number=7)
    r = np.geomspace(1e-10, 30, 400)
    totals = [np.trapezoid(two.density(r, f"d{weight}/dlnr"), np.log(r)) for weight in "NAV"]
    np.testing.assert_allclose(totals, [7, two.area, two.volume], rtol=1e-7)
    assert two.moment(1) == pytest.approx(0.3 / 5 + 0.7 / 20)
    assert two.effective_radius == pytest.approx(3 * totals[2] / totals[1])
    assert two.moment(-1) == Distribution.gamma(1, 1).moment(-2.5) == np.inf


@given(st.sampled_from(FORMS), st.sampled_from(FORMS), st.floats(0.01, 20))
def test_conversions_agree_with_the_densities(source, target, radius):
    mode = Distribution.lognormal(0.5, 2.0)
    converted = convert(radius, mode.density(radius, source), source, target)
    assert converted / mode.density(radius, target) == pytest.approx(1, rel=1e-12)


def test_parameters_can_be_differentiated(x64):
    slope = jax.grad(lambda median: Distribution.lognormal(median, 2.0).effective_radius)(0.3)
    assert slope == pytest.approx(np.exp(2.5 * np.log(2) ** 2))
    third = jax.jit(jax.value_and_grad(lambda exponent: Distribution.junge(exponent).moment(3)))
    assert third(4.0)[1] == pytest.approx(float(third(4.001)[0] - third(3.999)[0]) / 0.002, rel=1e-5)


def test_optical_depth_converges_as_bins_are_added():
    mode, m = Distribution.lognormal(0.15, 1.6, number=3), 1.45 + 0.01j
    r = np.geomspace(0.01, 10, 1200)
    exact = np.trapezoid(np.pi * r**2 * mie(m, 2 * np.pi * r / 0.5).qext * mode.density(r), r)
    grids = [np.geomspace(0.01, 10, bins) for bins in (30, 120)]
    errors = [abs(optical_depth(g, mode.density(g, "dV/dlnr"), 0.5, m) / exact - 1) for g in grids]
    assert errors[1] < errors[0] / 12 and errors[1] < 5e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Distribution.lognormal(0.1, 0.4), "sigma must be greater than 1"),
        (lambda: Distribution.junge(4, 2, 1), "exceed"),
        (lambda: Distribution.two_term(1, 2, 1.5), "share"),
        (lambda: convert([1], [1], "dN/dlogr", "dN/dr"), "unknown"),
        (lambda: optical_depth([1, 0.5], [1, 1], 0.5, 1.5), "rising"),
        (lambda: optical_depth([0.5, 1], [1, 1], 500, 1.5), "nanometres"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
