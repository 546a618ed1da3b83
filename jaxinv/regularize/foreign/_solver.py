"""Tikhonov's problem with products on the host.

Compiled code never calls the host. So the loops of CG run here in Python, and the search for α, which is the usual
one, runs without being compiled.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its subpackages on first use
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.iteration import RUNNING, as_status
from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.minimize.bounded import BoundedCG
from jaxinv.minimize.roots import ABOVE, BELOW
from jaxinv.regularize._arguments import sanitized
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import Solution, blank_failures
from jaxinv.regularize.foreign._operator import HostOperator, Product
from jaxinv.regularize.parameter import _rules
from jaxinv.regularize.parameter._choice import Choice, Solvers, choose, solve_at
from jaxinv.regularize.solvers._iterative import Iterative

_PROBED_DATA = 200_000  # GCV's trace is estimated from as many random vectors, 2 to 16, as hold these
_BEYOND = 2  # steps in log α past a minimum of GCV or of the L-curve after which no lower one is sought

_start, _direction, _advance = (
    jax.jit(BoundedCG.start),
    jax.jit(BoundedCG.direction),
    jax.jit(BoundedCG.advance),
)
_sobolev = jax.jit(Problem.stiffness)


def host_cg(
    apply: Product, b: Any, start: Any, precondition: Any, rtol: float, steps: int
) -> tuple[Any, Status]:
    """CG in NumPy, until ``‖b - A x‖ ≤ rtol ‖b‖``."""
    wrap = functools.partial(scipy.sparse.linalg.LinearOperator, (b.size, b.size), dtype=float)
    smooth = precondition and wrap(lambda r: np.array(precondition(jnp.asarray(r))))

    def definite(direction: np.ndarray) -> np.ndarray:
        product = apply(direction)
        if not direction @ product > 0:
            raise np.linalg.LinAlgError
        return product

    b, start = np.array(b), np.array(start)
    try:
        move, unfinished = scipy.sparse.linalg.cg(
            wrap(definite),
            b - apply(start),
            rtol=0,
            atol=rtol * np.linalg.norm(b) + 1e-300,
            maxiter=steps,
            M=smooth,
        )
    except np.linalg.LinAlgError:
        return start, Status.SINGULAR
    x = start + move
    return x, Status.NOT_CONVERGED if unfinished else Status.OK


class _HostProblem(Problem):
    """A problem whose operator, and penalty if it has one, are `HostOperator`s."""

    @classmethod
    def of(cls, problem: Problem) -> "_HostProblem":
        fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
        operators = {name: _on_host(fields[name], problem) for name in ("operator", "penalty")}
        return cls(**jax.tree.map(lambda v: np.asarray(v) if isinstance(v, Array) else v, fields | operators))

    def adjoint(self, y: Any) -> Any:
        return self.operator.rmatvec(np.asarray(y if self.weights is None else self.weights * y))

    def stiffness(self, x: Any) -> Any:
        if self.penalty is not None:
            return self.penalty.rmatvec(self.roughness(x))
        if self.order == 0:
            return self.spacing.prod() * x
        bare = Problem(
            None, x, None, None, None, self.spacing, None, None, None, None, self.grid, self.order, ()
        )
        return np.asarray(_sobolev(bare, x))

    def _apply(self, operator: HostOperator, x: Any) -> Any:
        return operator.matvec(np.asarray(x))


def _on_host(operator: Any, problem: Problem) -> HostOperator | None:
    if operator is None or isinstance(operator, HostOperator):
        return operator
    if not isinstance(operator, Partial):
        matrix = np.asarray(operator)
        return HostOperator(matrix.dot, matrix.T.dot, problem.grid, matrix.shape[:1])
    forward = jax.jit(lambda x: operator(x.reshape(problem.grid)).ravel().astype(x.dtype))
    backward = jax.jit(lambda y: jax.linear_transpose(forward, problem.zero)(y)[0])
    image = jax.eval_shape(forward, problem.zero).shape
    return HostOperator(
        lambda x: np.asarray(forward(x)), lambda y: np.asarray(backward(y)), problem.grid, image
    )


class _HostIterative(Iterative):
    def minimize(
        self, problem: Problem, alpha: Array, b: Array, bounds: tuple[Array, Array], start: Array, rtol: Array
    ) -> tuple[Array, Array]:
        hessian: Any = functools.partial(problem.hessian, float(alpha))  # type: ignore[arg-type]
        smooth = self._precondition(problem, alpha)
        with jax.disable_jit(False):
            if not problem.constrained:
                x, status = host_cg(hessian, b, start, smooth, float(rtol), self.max_steps)
                return jnp.asarray(x), as_status(status)
            x = jnp.clip(start, *bounds)
            product = hessian(np.asarray(x))
            unit = max(np.linalg.norm(b), np.linalg.norm(product)) or 1.0
            method = BoundedCG(jnp.asarray(b), *bounds, smooth, rtol, jnp.asarray(unit, x.dtype))
            state = _start(method, x, product)
            for _ in range(self.max_steps):
                if int(state.status) != RUNNING:
                    return state.x, state.status
                state = _advance(method, state, hessian(np.asarray(_direction(method, state))))
            return state.x, as_status(Status.NOT_CONVERGED)

    def heuristic_root(self, problem: Problem, rule: str) -> tuple[float, int]:
        """The t that GCV or the L-curve chooses, and a status. Small α are costly, so the scan goes downwards."""
        count = min(max(_PROBED_DATA // problem.data.size, 2), 16) * (rule == "gcv")
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, problem.data.size))
        probes = [problem.adjoint(row) for row in signs]
        pull = -problem.adjoint(problem.residual(problem.origin))
        misfits = [(problem.residual(problem.origin) ** 2).sum()]
        solved: dict = {}  # the last solution for each right-hand side, which starts the next

        def criterion(t: float) -> float:
            alpha = float(self.scale) * math.exp(t)
            hessian: Any = functools.partial(problem.hessian, alpha)  # type: ignore[arg-type]

            def solve(key: Any, rhs: Any, rtol: float) -> Any:
                smooth, start = self._precondition(problem, jnp.asarray(alpha)), solved.get(key, 0 * rhs)
                solved[key], status = host_cg(hessian, rhs, start, smooth, rtol, self.max_steps)
                return solved[key] * (1 if status == Status.OK else np.nan)

            def form(key: Any, rhs: Any) -> Any:
                """``rhs·H⁻¹ rhs``, with an error of second order in that of the solve."""
                y = solve(key, rhs, 3e-3 * math.exp(min(t, 0) / 2))
                return y @ (2 * rhs - hessian(y))

            # The squared misfit needs four digits, and the last one shows how small it is.
            share = misfits[-1] / (misfits[0] or 1)
            x = solve("x", pull, max(1e-4 * float(share), float(self.rtol)))
            if np.isnan(x).any():
                return np.nan
            misfit, stiff = (problem.residual(problem.origin + x) ** 2).sum(), problem.stiffness(x)
            misfits.append(misfit)
            if rule == "gcv":
                terms = _rules.gcv(
                    misfit, problem.count - np.mean([form(*pair) for pair in enumerate(probes)])
                )
            else:
                terms = _rules.lcurve(alpha * (stiff @ x) / misfit, 2 * alpha * form(0, stiff) / (stiff @ x))
            return float(terms[0] - terms[1])

        grid, values, dips = np.arange(5.0, 0.6 * math.log(self.precision**1.5), -1), [], []
        for k, t in enumerate(grid):
            values.append(criterion(t))
            if k >= 2 and values[-3] > values[-2] < values[-1] and (rule == "gcv" or values[-2] < 0):
                dips.append(k - 1)
            if np.isnan(values[-1]) or (dips and k >= dips[-1] + _BEYOND and values[-1] > values[-2]):
                break
        best = min(dips, key=values.__getitem__, default=None)
        if rule == "gcv" and values[0] <= (min(values) if best is None else values[best]):
            return -math.log(self.precision), ABOVE
        if best is None:
            return t, Status.NOT_CONVERGED if np.isnan(values[-1]) else BELOW
        ends = grid[best + 1], grid[best - 1]
        return scipy.optimize.minimize_scalar(criterion, bounds=ends, options={"xatol": 0.05}).x, Status.OK


def solve_on_host(
    problem: Problem, alpha: Any, guess: Any, iteration: Any, rule: str, steps: int
) -> Solution:
    """Solve for one set of data, in float64. Nothing may be traced."""
    problem, sound = sanitized(problem)
    if not (sound and (alpha is None or np.isfinite(alpha))):
        nan = jnp.full((), jnp.nan, problem.data.dtype)
        return Solution(jnp.full(problem.grid, nan), nan, nan, nan, as_status(Status.NOT_FINITE))
    with serial_blas():
        problem = _HostProblem.of(problem)
        solver = _HostIterative.of(problem, steps, *iteration)
        solvers, found = Solvers(solver, solver), int(Status.OK)
        if alpha is None and rule in _rules.HEURISTIC_RULES:
            t, found = solver.heuristic_root(problem, rule)
            alpha = solver.scale * math.exp(t if found in (Status.OK, ABOVE) else 0)
        with jax.disable_jit():
            if alpha is None:
                choice = choose(problem, solvers, rule, guess)
            else:
                choice = Choice(alpha, solve_at(problem, solvers, alpha, guess[0]), as_status(found))
        x = choice.minimum.x
        misfit, size = jnp.linalg.norm(problem.residual(x)), problem.size(x - problem.origin)
    raw = Solution(x.reshape(problem.grid), choice.alpha, misfit, size, choice.outcome(problem, sound))
    return blank_failures(raw, choice.status)
