"""What rounding does to a deconvolution in float32."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.linalg.vectors import inner, norm
from jaxinv.minimize.refinement import ACCURACY
from jaxinv.regularize.deconvolution import _margin
from jaxinv.regularize.deconvolution._filter import Filter
from jaxinv.regularize.parameter import _rules


def is_accurate(
    spectra: Filter, padded: Array, x: Array, alpha: Array, rule: _rules.NoiseRule | None, rtol: Array
) -> Array:
    """Whether x changes by less than `ACCURACY` if random errors of the size of rounding enter the solve."""
    eps, lost, measured = epsilon(x), spectra.residual_filter(alpha), tuple(slice(n) for n in x.shape)
    residual, white = (
        _margin.filtered(lost, padded),
        jax.random.normal(jax.random.key(0), padded.shape, x.dtype),
    )
    change = eps * norm(padded) / padded.size**0.5 * white
    if padded.shape != x.shape:
        # Q d is zero in the best margin. A loose tolerance leaves more there, but so it does in float64.
        left = jnp.where(rtol <= eps**0.6, residual, 0) + _margin.filtered(lost, change)
        left += eps * norm(residual) / padded.size**0.5 * white
        strips = _margin.Strips.of(spectra.residual_filter(jnp.minimum(alpha, 1)), x.shape, padded.shape)
        change -= _margin.solve_margin(lost, strips, left * _margin.outside(x.shape, padded.shape), 1e-3)
    # The error of the kernel's spectrum acts on the residual.
    taps = jnp.sqrt((spectra.gain * spectra.repeats).sum() / padded.size)
    shaken = _margin.filtered(
        eps * taps / (spectra.gain + alpha * spectra.stiffness), residual * jnp.sign(white)
    )
    error = jnp.abs((spectra.solution(alpha, change) + shaken)[measured]).max()
    if rule is not None:
        point = spectra.modes(padded).point(jnp.log(alpha))
        doubt = rule.doubt(point, norm(padded), x.size, rule.floor if rule.operator_error is None else None)
        drift = jnp.abs(spectra.solution(alpha, residual)[measured]).max()
        error += drift * _rules.spread(
            point.misfit, doubt, inner(residual, _margin.filtered(1 - lost, residual))
        )
    return error <= ACCURACY * jnp.abs(x).max()
