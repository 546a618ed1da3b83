import runpy
from pathlib import Path

import numpy as np
import pytest


def example(name):
    return runpy.run_path(Path(__file__).parents[1] / "examples" / f"{name}.py")


def test_an_operator_is_learned():
    script = example("learn_operator")
    assert script["main"]() == pytest.approx(script["TRUE_DEPTH"], rel=0.05)


def test_a_network_learns_through_the_fit():
    before, after = example("train_network")["main"]()
    assert after < 0.6 * before


def test_placed_stations_reduce_the_error():
    before, after = example("place_stations")["main"]()
    assert after < 0.7 * before


@pytest.mark.slow
def test_numpyro_finds_the_parameters_of_a_survey():
    script = example("sample_parameters")
    samples, divergences = script["main"]()
    assert divergences == 0
    for name, true in script["TRUTH"].items():
        logs = np.log(samples[name])
        assert abs(logs.mean() - np.log(true)) < 3 * logs.std() and 0.02 < logs.std() < 0.3


def test_two_domains_determine_more_than_one():
    script = example("joint_fit")
    found, errors, alone = script["main"]()
    assert (np.abs(found - script["TRUTH"]) < 3 * errors).all() and errors[1] < alone / 5
