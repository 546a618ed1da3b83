import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning, Status, traveltime

ONE = [0, 10, 14, 22, 422], [5, 6, 5, 6.2, 26], [5.5, 6.05, 6.5, 10]
TWO = [0, 10, 14, 22, 40, 44, 52, 300], [5, 6, 5, 6.1, 7, 6.4, 7.2, 14], [5.5, 6.1, 6.5, 7.15, 7.5, 10]
JUMPS = [0, 10, 10, 15, 15, 415, 415], [5, 6, 5.4, 5.4, 6.1, 46, 0], [6.02, 6.05, 6.2, 8]
PLANET = [0, 2891, 2891, 5150, 5150, 6371], [8, 13.7, 8, 10.3, 11, 11.3], [20, 25.4, 28, 38, 100]


def depths(result):
    return [result.shallowest, result.deepest, result.depth]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ONE, {}),
        (TWO, {}),
        (JUMPS, {}),
        (PLANET, {"radius": 6371.0}),
        (TWO, {"radius": 6371.0, "floor": 4.5}),
        (([0, 10, 50], [5, 6, 8], [4, 5.5, 7]), {}),
    ],
)
def test_values_and_derivatives_are_those_of_band(model, options):
    nodes, levels = np.array(model[:2], float), model[2]
    band = traveltime.band(*nodes, levels, **options)
    # The nodes of a discontinuity move together, and the centre stays.
    sinking = np.sin(7 * nodes[0]) * np.minimum(nodes[0], 10) * (nodes[0] < 6371)
    move = np.stack([sinking, 0.3 * nodes[1] * np.random.default_rng(0).normal(size=nodes.shape[1])])
    nodes += 0.003 * move

    def edges(nodes):
        found = traveltime.band_edges(band, *nodes)
        return jnp.stack(depths(found)), found.status

    moved = jax.jit(lambda nodes, move: jax.jvp(edges, (nodes,), (move,), has_aux=True))
    with jax.enable_x64(True):
        values, slope, status = map(np.asarray, moved(nodes, move))
    exact, ahead, behind = (
        np.stack(depths(traveltime.band(*(nodes + h * move), levels, **options))) for h in (0, 2e-4, -2e-4)
    )
    assert not status.any()
    assert_allclose(values, exact, rtol=1e-6)
    assert_allclose(slope, (ahead - behind) / 4e-4, atol=1e-3 * np.abs(slope).max())
    single = moved(nodes.astype(np.float32), move.astype(np.float32))
    assert not single[2].any()
    assert_allclose(single[0], values, rtol=1e-3)
    assert_allclose(single[1], slope, atol=0.02 * np.abs(slope).max())


@pytest.mark.slow
def test_a_model_that_breaks_the_structure_says_so_and_spoils_no_gradient():
    depth, velocity = np.array(ONE[:2], float)
    band = traveltime.band(*ONE)
    filled, slower = velocity + [0, 0, 1.1, 0, 0], velocity - [0, 0, 0, 0, 17]
    batch = np.stack([velocity, filled, np.nan * velocity, -velocity, slower])

    def total(stretch):
        found = jax.vmap(lambda speeds: traveltime.band_edges(band, stretch * depth, speeds))(
            jnp.asarray(batch)
        )
        return jnp.where(found.status == 0, found.deepest, 0).sum(), found.status

    (value, status), slope = jax.value_and_grad(total, has_aux=True)(1.0)
    assert status[:, -1].tolist() == [
        0,
        Status.INFEASIBLE,
        Status.NOT_FINITE,
        Status.INFEASIBLE,
        Status.NO_ROOT,
    ]
    assert_allclose(slope, value, rtol=1e-3)  # the band stretches with the model
    with pytest.warns(JaxinvWarning, match="band_edges failed"):
        assert np.isnan(traveltime.band_edges(band, depth, filled).deepest).all()


def test_messages():
    band = traveltime.band(*ONE)
    for arguments, message in [
        ((band, *TWO[:2]), "the 5 nodes"),
        ((None, *ONE[:2]), "result of traveltime.band"),
    ]:
        with pytest.raises(InputError, match=message):
            traveltime.band_edges(*arguments)
    with pytest.raises(InputError, match="then traveltime.band_edges"):
        jax.jit(lambda velocity: traveltime.band(ONE[0], velocity))(np.ones(5))
