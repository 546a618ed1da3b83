import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning, impedance


@given(st.floats(0.01, 0.49), st.floats(1e6, 1e11))
def test_any_two_constants_give_the_rest(poisson, young):
    shear, bulk = young / (2 + 2 * poisson), young / (3 - 6 * poisson)
    solid = {"young": young, "poisson": poisson, "shear": shear, "bulk": bulk, "lame": bulk - 2 * shear / 3}
    solid |= {"vp": np.sqrt((bulk + 4 * shear / 3) / 2500), "vs": np.sqrt(shear / 2500)}
    for pair in itertools.combinations(solid, 2):
        if pair != ("shear", "vs"):
            found = impedance.elastic(**{name: solid[name] for name in pair}, density=2500)
            np.testing.assert_allclose(
                [getattr(found, name) for name in solid], list(solid.values()), rtol=1e-7
            )


def test_rayleigh_speed():
    found = impedance.elastic(shear=1.0, poisson=[0, 0.25, 0.5 - 1e-12, -0.99], density=1.0)
    np.testing.assert_allclose(found.rayleigh[:3], [0.87403, 0.91940, 0.95531], atol=6e-6)
    x, q = found.rayleigh**2, 1 / found.vp**2
    np.testing.assert_allclose((2 - x) ** 2, 4 * np.sqrt((1 - x) * (1 - q * x)), rtol=1e-12)


def test_water_and_impossible_solids():
    water = impedance.elastic(vp=1500, vs=0, density=1000)
    assert (water.bulk, water.poisson, water.rayleigh) == (2.25e9, 0.5, 0)
    for constants in (
        {"vp": 1, "vs": 1, "density": 1},
        {"young": 1, "poisson": 0.6},
        {"lame": 0, "poisson": 0},
    ):
        with pytest.raises(InputError, match="No stable material"):
            impedance.elastic(**constants)
    with pytest.raises(InputError, match="density"):
        impedance.elastic(vp=2, vs=1)


@pytest.mark.filterwarnings("ignore:The outgoing wave")
def test_one_interface():
    found = impedance.normal_incidence(1.0, 3.0)
    assert (found.reflection, found.transmission, found.reflected_energy) == (0.5, 0.5, 0.25)
    assert found.transmitted_energy == 3 * found.transmission**2
    np.testing.assert_allclose(impedance.snell([0, 30, 60], 1.0, np.sqrt(2)), [0, 45, np.nan])
    np.testing.assert_allclose(impedance.critical_angle([1, 3], 2), [30, np.nan])
    assert impedance.snell(impedance.critical_angle(1.3, 2.9), 1.3, 2.9) == pytest.approx(90, abs=1e-5)


def test_an_angle_that_does_not_exist_is_warned_of():
    with pytest.warns(JaxinvWarning, match="past the critical angle"):
        assert np.isnan(impedance.snell([20, 40], 2000, 4000)).tolist() == [False, True]
    with pytest.warns(JaxinvWarning, match="slower wave"):
        assert np.isnan(impedance.critical_angle(4000, 2000))


@pytest.mark.filterwarnings("ignore:The outgoing wave")
def test_a_fan_of_rays_passes_several_interfaces():
    below = impedance.snell([20, 40], 2000, 4000)
    np.testing.assert_allclose(impedance.snell(below, 4000, 2000), [20, np.nan])
