"""A waveguide as a measure, in the notation of Gerver and Kudryavtseva (1997).

Under the speed u0, a layer of speed u and thickness d is an atom of mass a = d sqrt(s) / L at
s = (u0/u)² - 1, where L makes the masses add up to 1. A speed u > u0 has t = 1 - (u0/u)², also called x.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import all_positive, finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import convenient, epsilon, traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.status import Status
from jaxinv.core.types import Array, ArrayLike
from jaxinv.traveltime._waveguides import SLOWEST
from jaxinv_kernels import cauchy, exchange


def _floats(**named: Any) -> list[jax.Array]:
    """The arguments as arrays of one float type. None of them may be negative."""
    for name, value in named.items():
        all_positive(value, name, zero=True)
    arrays = [jnp.asarray(value) for value in named.values()]
    return [array.astype(jnp.result_type(*arrays, float)) for array in arrays]


@traceable
def cauchy_g(a: ArrayLike, s: ArrayLike, x: ArrayLike) -> Array:
    """The Cauchy transform g(a, x) of a waveguide's measure: the sum of a / (s + x).

    Args:
        a, s: Masses and positions of the atoms, along the last axis. Neither has a unit.
        x: 1 - (u0/u)² for speeds u, from 0 to 1.

    Returns:
        g at each x. It is infinite where s = x = 0.
    """
    return cauchy.g(*_floats(a=a, s=s, x=x))


@traceable
def cauchy_h(a: ArrayLike, s: ArrayLike, t: ArrayLike) -> Array:
    """The deepening h(a, t) that a waveguide causes: the sum of a (2/π) arctan(sqrt(s/t)) / sqrt(s).

    Args:
        a, s: Masses and positions of the atoms, along the last axis. Neither has a unit.
        t: 1 - (u0/u)² for speeds u, from 0 to 1.

    Returns:
        h at each t. The speed lies L h below its Herglotz-Wiechert depth, and L h(a, 0) is the thickness of
        the waveguide.
    """
    return cauchy.h(*_floats(a=a, s=s, t=t))


@traceable
def majorant(a: ArrayLike, s: ArrayLike, x: ArrayLike, slope: ArrayLike) -> Array:
    """The bound M(x) = g(a, x) + (π/2) slope that a profile's travel times put on every g.

    Args:
        a, s: Masses and positions of the atoms, along the last axis. Neither has a unit.
        x: 1 - (u0/u)² for speeds u, from 0 to 1.
        slope: (dY/dq) / L at q = sqrt(x), for the depth Y under the waveguide. At a jump in speed it is zero.

    Returns:
        M at each x.
    """
    return cauchy.majorant(*_floats(a=a, s=s, x=x, slope=slope))


@traceable
def admissible(a: ArrayLike, s: ArrayLike, x: ArrayLike, majorant: ArrayLike, *, rtol: float = 1e-9) -> Array:
    """Whether a waveguide continues to a profile with the given travel times.

    Args:
        a, s: Masses and positions of the atoms, along the last axis. Neither has a unit.
        x, majorant: Samples of M. It is linear between them, and the test then holds between them too.
        rtol: The relative tolerance of both conditions.

    Returns:
        For each measure, whether a adds up to 1 and g <= M.
    """
    a, s, x, majorant = _floats(a=a, s=s, x=x, majorant=majorant)
    rtol = max(rtol, 16 * epsilon(a))
    below = cauchy.excess(a[..., None, :], s[..., None, :], x, majorant) <= rtol
    return below & (jnp.abs(a.sum(-1) - 1) <= rtol) & (a >= 0).all(-1) & (s >= 0).all(-1)


@traceable
def measure_to_layers(a: ArrayLike, s: ArrayLike, speed: ArrayLike, length: ArrayLike) -> tuple[Array, Array]:
    """The layers of constant speed that make up the waveguide of a measure.

    Args:
        a, s: Masses and positions of the atoms, along the last axis. Neither has a unit.
        speed: u0, the greatest speed above the waveguide.
        length: L, in the unit of depth.

    Returns:
        The thickness and the speed of each layer. They may lie in any order.
    """
    a, s, speed, length = _floats(a=a, s=s, speed=speed, length=length)
    return cauchy.to_layers(a, s, speed[..., None], length[..., None])


@traceable
def layers_to_measure(
    thickness: ArrayLike, velocity: ArrayLike, speed: ArrayLike
) -> tuple[Array, Array, Array]:
    """The measure of a waveguide that is made of layers of constant speed.

    Args:
        thickness, velocity: Of the layers, along the last axis, in any consistent units.
        speed: u0, the greatest speed above them. No layer may be faster.

    Returns:
        The masses a, their positions s, and the length L.
    """
    thickness, velocity, speed = _floats(thickness=thickness, velocity=velocity, speed=speed)
    if not traced(velocity, speed) and ((velocity > speed[..., None]) | (velocity == 0)).any():
        raise InputError("The layers of a waveguide must have speeds above zero and no more than `speed`.")
    return cauchy.to_measure(thickness, velocity, speed[..., None])


@convenient
def universal_sequence(k: ArrayLike) -> np.ndarray:
    """The speeds U_k u0 from which the deepest profile has at most k layers in its waveguide.

    U_k = 1 / sqrt(1 - t_k), where sqrt(t_k) is the least positive root of Legendre's P_(2k+1) (Gerver and
    Kudryavtseva, 1997).

    Args:
        k: Whole numbers from 1 up.

    Returns:
        The ratios U_k.

    Example:
        >>> from jaxinv import traveltime
        >>> traveltime.universal_sequence([1, 2]).round(4).tolist()
        [1.5811, 1.1867]
    """
    order = finite(k, "k")
    if ((order < 1) | (order != np.round(order))).any():
        raise InputError("k must hold whole numbers from 1 up.")
    return 1 / np.sqrt(1 - _least_root(order) ** 2)


def _least_root(k: np.ndarray) -> np.ndarray:
    from scipy.special import eval_legendre

    degree = 2 * k + 1
    root = np.sin(np.pi / (degree + 0.5)) * (1 - 1 / (8 * degree**2) + 1 / (8 * degree**3))
    near = k < 5000  # beyond, Tricomi's asymptotic form above is exact to rounding
    n = np.where(near, degree, 3).astype(np.int64)
    for _ in range(4):
        value = eval_legendre(n, root)
        slope = n * (eval_legendre(n - 1, root) - root * value) / (1 - root**2)
        root = np.where(near, root - value / slope, root)
    return root


def atom_bound(t: np.ndarray) -> np.ndarray:
    """The least k with t_k <= t, for t > 0."""
    k = np.maximum(np.floor((np.pi / np.arcsin(np.sqrt(t)) - 1.5) / 2), 1)
    return np.minimum(k + (_least_root(k) ** 2 > t), 2**30).astype(np.int32)


@pytree
class Widest:
    """The result of `widest`. Arrays of atoms and of dual masses are padded with zero mass."""

    value: Array
    """h of the measure (a, s). Times L, it is the width of the band."""
    gap: Array
    """1 - value / (b0 + sum of b M(x)). The true maximum lies between the two."""
    a: Array
    s: Array
    b0: Array
    """With the masses b at the points x, the dual pair: b0 + sum of b / (s + x) >= kappa(s, t) for all s."""
    b: Array
    x: Array
    status: Array


@traceable
def widest(x: ArrayLike, majorant: ArrayLike, t: ArrayLike, *, atoms: int = 8, rtol: float = 1e-6) -> Widest:
    """The greatest h(a, t) among measures with g <= M, for each t in (0, 1], in one batch.

    Args:
        x, majorant: Samples of M, which is linear between them. Give a jump as two samples at one x.
        t: 1 - (u0/u)² for the speeds u of interest.
        atoms: The size of the arrays. By the universal sequence, 8 serve any majorant from t = 0.032 up.
        rtol: The relative gap to reach. Float32 reaches about 1e-3.

    Returns:
        The maximum with its measure and dual. Its `value` is differentiable in `majorant`, `x` and `t`, and
        the gradient in M is the dual measure.
    """
    x, majorant, t = _floats(x=x, majorant=majorant, t=t)
    if x.ndim != 1 or x.shape != majorant.shape or not x.size or atoms < 1:
        raise InputError("x and majorant must be lists of one length, and atoms must be at least 1.")
    if not traced(x, majorant, t) and ((x > 1).any() or (majorant == 0).any() or ((t == 0) | (t > 1)).any()):
        raise InputError("x must lie in [0, 1] and t in (0, 1], and the majorant must be positive.")
    sound = (jnp.isfinite(majorant) & (majorant > 0) & (x >= 0) & (x <= 1)).all()
    x, majorant = jnp.where(sound, x, 0.5), jnp.where(sound, majorant, 1)
    sound &= (t.ravel() > 0) & (t.ravel() <= 1)
    levels = jnp.where(sound, t.ravel(), 1)

    # As g is convex, each sample is a cell of no width.
    one = jnp.ones(1, x.dtype)
    cells, least, most = jnp.ones((1, exchange.NODES.size, x.size), x.dtype), 1e-9 * one, SLOWEST * one
    problem = exchange.Problem(cells * x, cells, cells[0] * majorant, one, least, most, one[0] > 0)
    problem, fixed = jax.lax.stop_gradient((problem, levels[:, None]))
    limit = jnp.full(levels.size, atoms)
    found = exchange.solve_closely(problem, fixed, limit, rtol, max(32, 4 * atoms))
    touched = jnp.floor(found.position).astype(int)
    room = majorant[touched] - cauchy.g(found.a[:, None], found.s[:, None], x[touched])
    # The second term is zero, and gives the value its gradient by the envelope theorem.
    value = cauchy.h(found.a, found.s, levels) + (found.b * (room - jax.lax.stop_gradient(room))).sum(-1)
    gap = jnp.maximum(1 - found.lower / found.upper, 0)
    closed = gap <= max(rtol, 1e4 * epsilon(x))
    status = first_status((~sound, Status.INFEASIBLE), (~closed, Status.NOT_CONVERGED), otherwise=Status.OK)
    value, gap = jnp.where(sound, value, jnp.nan), jnp.where(sound, gap, jnp.nan)
    a, s = found.a[:, :atoms], found.s[:, :atoms]
    result = Widest(value, gap, a, s, found.b0[:, 0], found.b, x[touched], status)
    return jax.tree.map(lambda part: part.reshape((*t.shape, *part.shape[1:])), result)
