import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import traveltime
from jaxinv.core.errors import InputError, JaxinvWarning
from jaxinv.io.seismic.picks import read_breaks


def level_times(offset, velocity, thickness):
    p = 1 / np.array(velocity)
    delays = 2 * np.sqrt(np.maximum(p[:-1] ** 2 - p[:, None] ** 2, 0)) @ np.array(thickness)
    return (offset[:, None] * p + delays).min(1)


@pytest.mark.filterwarnings("ignore:Interface 1 was not shot both ways")
@pytest.mark.parametrize(
    ("velocity", "thickness"),
    [([900], []), ([500, 1800], [8]), ([400, 1500, 4000], [4, 15]), ([300, 900, 2000, 5000], [3, 9, 25])],
)
def test_the_data_choose_the_number_of_layers(velocity, thickness):
    offset = np.arange(1.0, 160, 1.5)
    time = level_times(offset, velocity, thickness) + np.random.default_rng(0).normal(0, 3e-4, offset.size)
    found = traveltime.refraction(0, offset, time)
    assert_allclose(found.velocity, velocity, rtol=0.05)
    assert (np.abs(found.thickness - thickness) < 3.5 * found.thickness_std).all()
    assert np.isnan(found.dip_std).all() and "hidden layer" in found.note


def test_reversed_shots_give_the_dip_with_honest_errors():
    shot, geophone = (x.ravel() for x in np.meshgrid([-2.0, 98], np.arange(0.0, 97, 3)))
    dip, critical = np.radians(5), np.arcsin(600 / 2400)
    normals = (20 + (shot + geophone - 96) * np.tan(dip)) * np.cos(dip)
    offset = np.abs(geophone - shot)
    time = np.minimum(offset / 600, offset * np.cos(dip) / 2400 + normals * np.cos(critical) / 600)
    scores = []
    for seed in range(16):
        noise = np.random.default_rng(seed).normal(0, 4e-4, time.size)
        found = traveltime.refraction(shot, geophone, time + noise, layers=2 if seed else None)
        errors = np.r_[found.velocity, found.depth, found.dip] - [600, 2400, 10, 5]
        scores.append(errors / np.r_[found.velocity_std, found.depth_std, found.dip_std])
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    assert ((spread > 0.55) & (spread < 1.6)).all()


def test_one_shot_warns_that_the_dip_is_unknown():
    offset = np.arange(2.0, 80, 2)
    with pytest.warns(JaxinvWarning, match="both ways"):
        found = traveltime.refraction(0, offset, level_times(offset, [500, 1800], [8]))
    assert_allclose([*found.velocity, *found.depth], [500, 1800, 8], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")
def test_field_picks(data):
    line = read_breaks(data / "seismic/refrapy_field_example_01.sgt")
    found = traveltime.refraction(line.shot, line.geophone, line.time)
    assert line.time.size == 120 and found.velocity.size == 2
    assert found.rms < 0.15 * line.time.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"layers": 0}, "from 1 to 8"), ({"shot_elevation": 3}, "both"), ({"sigma": -1}, "sigma")],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        traveltime.refraction(0, [1, 2, 3, 4], [1, 2, 3, 4], **options)
