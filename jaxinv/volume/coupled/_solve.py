"""ADMM for several data sets, each held to its own misfit.

Each property's quadratic step has one multiplier and one α for each of its data sets. They are updated in turn, once
in each step of ADMM. So no weight between the data sets is needed.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.status import Status
from jaxinv.core.threads import on_all_cores, serial_blas
from jaxinv.volume.coupled._coupling import WEIGHT, coupling_of, stacked, unstacked
from jaxinv.volume.solvers._host import LOOSE, DataSet, split
from jaxinv.volume.solvers._system import CellTerms

_RELAXATION = 1.5
_UPDATES = range(5, 45, 5)  # the steps at which the cross-gradients take up the latest models


class _Property:
    """Density or susceptibility. ADMM sees its y in units of the smooth model's peak."""

    def __init__(self, sets: Sequence[DataSet], shift: float) -> None:
        self.sets, self.problem, self._shift = sets, sets[0].problem, shift
        smooth = max((one.y for one in sets), key=self.problem.peak)
        self.unit = float(self.problem.peak(smooth)) or 1.0
        self.start = smooth / self.unit
        terms = self.problem.terms(smooth)
        self.terms = CellTerms(
            *(jnp.asarray(part / self.unit) for part in (terms.lower, terms.upper, terms.slope))
        )
        self._parts = [jnp.asarray(np.zeros_like(smooth))] * len(sets)

    def quadratic(self, pull: Array) -> Array:
        y = self.sets[0].system.centre(self.unit * pull, self._shift)
        if len(self.sets) == 1:
            return (y + self.sets[0].correction(y)) / self.unit
        y = sum(self._parts, y)
        for index, one in enumerate(self.sets):
            y -= self._parts[index]
            self._parts[index] = one.correction(y)
            y += self._parts[index]
        return y / self.unit


def solve_together(groups: Sequence[Sequence[DataSet]], coupling: float) -> None:
    """Leave the joint solution in each data set. `groups` holds those of density, of susceptibility, or both."""
    sets = [one for group in groups for one in group]
    if any(one.status != Status.OK for one in sets):
        return
    shift = sets[0].shift
    with serial_blas():
        on_all_cores(DataSet.start, sets)
    properties = [_Property(group, shift) for group in groups]
    if len(properties) == 1:
        (only,) = properties
        x, quadratic = jnp.asarray(only.start), only.quadratic

        def simple(x: Array) -> Array:
            return only.terms.proximal(x, shift)

    else:
        shared = np.logical_and(*(one.problem.root_volume > 0 for one in properties))
        terms, scales = tuple(one.terms for one in properties), [one.problem.scale for one in properties]
        coupled = coupling_of(terms, scales, shared, WEIGHT * coupling)
        last = x = _stacked([one.start for one in properties])

        structure, steps = coupled.structure(x), itertools.count(1)

        def simple(x: Array) -> Array:
            nonlocal last, structure
            if next(steps) in _UPDATES:
                structure = coupled.structure(last)
            last = coupled.proximal(x, last, structure, shift)
            return last

        def quadratic(pull: Array) -> Array:  # type: ignore[misc]
            return _stacked([one.quadratic(part) for one, part in zip(properties, _unstacked(pull))])

    def models(z: Array) -> list[Array]:
        parts = _unstacked(z) if len(properties) == 2 else [z]
        return [one.unit * part for one, part in zip(properties, parts) for _ in one.sets]

    bounded, limits = any(one.problem.bounded for one in sets), (LOOSE, sets[0].problem.max_steps)
    split(sets, simple, quadratic, models, x, *limits, exact=bounded, relaxation=_RELAXATION)


_stacked, _unstacked = jax.jit(stacked), jax.jit(unstacked)
