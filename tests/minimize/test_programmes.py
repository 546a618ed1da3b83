"""The batches of linear and cone programmes, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

from jaxinv.minimize.homotopy import extremes, nonnegative_fit
from jaxinv.minimize.simplex import Polytope


@pytest.mark.parametrize("seed", range(5))
def test_the_simplex_method_and_its_certificate(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(size=(12, 20)) * (rng.uniform(size=(12, 20)) < 0.6) * 10 ** rng.uniform(-2, 2, 20)
    matrix[0] += 0.01
    middle = matrix @ rng.uniform(size=20)
    lower, upper = middle * rng.uniform(0.5, 1, 12), middle * np.r_[rng.uniform(1, 1.2, 11), np.inf]
    objectives = rng.normal(size=(6, 20))
    found = Polytope(matrix, lower, upper).maximize(objectives)
    rows, limits = np.r_[matrix[:-1], -matrix], np.r_[upper[:-1], -lower]
    assert_allclose(found.value, [-linprog(-c, rows, limits).fun for c in objectives], rtol=1e-7)
    assert_allclose(found.bound, found.value, rtol=1e-7)
    assert (found.x @ rows.T <= limits + 1e-6).all() and (
        found.multipliers @ matrix >= objectives - 1e-7
    ).all()


def test_an_empty_polytope():
    matrix = np.array([[1.0, 1], [2, 3]])
    assert Polytope(matrix, np.array([1.0, 0]), np.array([2, 1.9])).empty
    assert not Polytope(matrix, np.array([1.0, 0]), np.array([2, 2.1])).empty


@pytest.mark.parametrize("seed", range(3))
def test_the_extremes_of_weights_that_fit(seed):
    rng = np.random.default_rng(seed)
    matrix, data, objectives = rng.normal(size=(12, 8)), rng.normal(size=12), rng.normal(size=(4, 8))
    best, excess = nonnegative_fit(matrix, data), np.array([0.1, 1, 3, 10])

    def misfit(w):
        return ((matrix @ w - data) ** 2).sum()

    for c, more, found in zip(objectives, excess, extremes(matrix, data, excess, objectives)):
        limit = {"type": "ineq", "fun": lambda w, more=more: misfit(best) + more - misfit(w)}
        peer = minimize(lambda w, c=c: -c @ w, best, bounds=[(0, None)] * 8, constraints=limit, tol=1e-10)
        assert misfit(found) <= misfit(best) + more + 1e-8 and found.min() >= 0
        assert_allclose(c @ found, -peer.fun, atol=1e-5)
