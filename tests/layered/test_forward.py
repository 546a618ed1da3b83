import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from jaxinv import InputError, layered

DT, SAMPLES, NUMBERS = 0.02, 400, np.array([0.0, 2.5])
TIME = DT * np.arange(SAMPLES)
MEDIUM = np.array([1.0, 1.5, 0.8]), np.array([1.0, 0.9]), np.array([2.0, 0.4]), 0.4


def pulse(time):
    return np.exp(-(((time - 0.8) / 0.18) ** 2)) * np.cos(6 * time)


def finite_differences(number, cells):
    """Leapfrog on (a / c²) u_tt = (a u_y)_y - a λ² u - a₁ f δ(y - y*), with `cells` to a unit of depth."""
    velocity, thickness, ratio, depth = MEDIUM
    h, substeps = 1 / cells, cells // 25
    layer = np.searchsorted(np.cumsum(thickness), (np.arange(6 * cells) + 0.5) * h)
    a = np.cumprod([1, *ratio])[layer]
    mass, spring = (np.convolve(term, [h / 2, h / 2]) for term in (a / velocity[layer] ** 2, a * number**2))
    u, before, record = np.zeros(mass.size), np.zeros(mass.size), []
    for step in range(SAMPLES * substeps):
        record.append(u[0])
        force = np.diff(a * np.diff(u) / h, prepend=0, append=0) - spring * u
        force[round(depth * cells)] -= pulse(step * DT / substeps)
        u, before = 2 * u - before + (DT / substeps) ** 2 * force / mass, u
    return np.array(record[::substeps])


def test_matches_finite_differences():
    records = layered.forward(*MEDIUM, pulse(TIME), DT, NUMBERS)
    for record, number in zip(records, NUMBERS):
        extrapolated = (4 * finite_differences(number, 200) - finite_differences(number, 100)) / 3
        assert np.abs(record - extrapolated).max() < 1e-4 * np.abs(record).max()


def test_half_space_is_a_bessel_function():
    records = layered.forward([2.0], [], [], 0.5, pulse(TIME), DT, NUMBERS)
    for index in (50, 120, 399):
        t = TIME[index]
        exact = integrate.quad(
            lambda lag, t=t: -2 * pulse(t - lag) * special.j0(5 * np.sqrt(lag**2 - 0.0625)),
            max(0.25, t - 2),
            t,
        )
        assert records[1, index] == pytest.approx(exact[0], abs=1e-7)


def test_float32_batch_keeps_a_bad_member_apart():
    velocity = jnp.asarray([MEDIUM[0], [1.0, np.nan, 1.0]], jnp.float32)
    batch = jax.jit(lambda c: layered.forward(c, *MEDIUM[1:], pulse(TIME), DT, NUMBERS))(velocity)
    exact = layered.forward(*MEDIUM, pulse(TIME), DT, NUMBERS)
    assert batch.dtype == jnp.float32 and np.isnan(batch[1]).all()
    assert np.abs(batch[0] - exact).max() < 3e-4 * np.abs(exact).max()


@given(st.floats(1e-3, 1e4), st.floats(1e-3, 1e3))
def test_units_do_not_matter(metre, second):
    velocity, thickness, ratio, depth = MEDIUM
    scaled = layered.forward(
        velocity * metre / second,
        thickness * metre,
        ratio,
        depth * metre,
        pulse(TIME),
        DT * second,
        NUMBERS / metre,
    )
    np.testing.assert_allclose(scaled / metre, layered.forward(*MEDIUM, pulse(TIME), DT, NUMBERS), atol=1e-9)


@pytest.mark.parametrize(
    ("medium", "message"),
    [
        (([1, 2], [1, 1], [1], 0.5), "n - 1 thicknesses"),
        (([1, -2], [1], [1], 0.5), "velocity must be positive"),
        (([1, 2], [1], [np.nan], 0.5), "ratio holds 1 NaN"),
        (([1, 2], [1], [1], 1.5), "first layer"),
    ],
)
def test_impossible_media(medium, message):
    with pytest.raises(InputError, match=message):
        layered.forward(*medium, pulse(TIME), DT, NUMBERS)
