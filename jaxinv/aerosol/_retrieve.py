"""Size distributions from any number of spectra of optical depth."""

import dataclasses
import functools
import time
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.aerosol import _spectrum
from jaxinv.aerosol._files import origin_of, prepare
from jaxinv.aerosol._optics import check_index, check_wavelength, integrate, namespace
from jaxinv.aerosol._result import Retrieval, with_origin
from jaxinv.core.checks import finite, one_of, positive
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import at_once, traceable
from jaxinv.core.pytrees import traced
from jaxinv.core.results import plain, self_checked
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv_kernels.arrays import bucket, dot, pad

if TYPE_CHECKING:
    from jaxinv.aerosol._files import Spectra

DEFAULT_INDEX = 1.48 + 0.01j
METHODS = ("smooth", "lognormal")
_REFERENCE = 0.5  # µm, the wavelength of the fine-mode optical depth
_SPHERES = 336  # for each wavelength; the quadrature error is far below that of any photometer
_PIECE = 256
_FILL = -1.0  # an optical depth below this is a fill value such as -999


class _Tables(NamedTuple):
    """One row for each distinct wavelength."""

    grid: _spectrum.Grid
    matrix: Array
    change: Array
    candidates: Array


@self_checked
def retrieve(
    wavelength: "ArrayLike | Spectra",
    optical_depth: ArrayLike | None = None,
    *,
    method: str = "smooth",
    noise: ArrayLike | None = None,
    index: ArrayLike = DEFAULT_INDEX,
    index_std: ArrayLike = 0.08,
    split: ArrayLike = 0.6,
    smoothing: ArrayLike = 1.0,
    bins: int = 43,
    radius_range: tuple[float, float] = (0.05, 15.0),
) -> Retrieval:
    """Retrieve the column size distribution of spheres from their optical depth, for one spectrum or many.

    A spectrum that fails gets a `status` and a warning, and spoils no other. With JAX arrays the call is
    traceable, and differentiable with respect to every array argument. The prior spans the aerosol types of
    Dubovik et al. (2002).

    Args:
        wavelength: In µm, one for each channel. Untraced, it may also have the shape of `optical_depth`. Or,
            in place of both, spectra from `jaxinv.io.read_spectra` or `prepare`.
        optical_depth: Of the aerosol alone, with channels along the last axis. NaN marks a missing channel.
            A spectrum needs three valid ones.
        method: "smooth" for a non-negative smooth distribution, "lognormal" for two lognormal modes, or
            "both", the command's default, for the first with the second as its `lognormal`.
        noise: The standard error of each optical depth; it broadcasts against them. The default is the file's,
            or else 0.01 (0.02 below 0.4 µm) with 2 % of the value added in quadrature for the model's error.
        index: The refractive index, one number or one for each channel.
        index_std: The uncertainty of its real part. It widens the standard errors and changes nothing else.
        split: The radius in µm between the fine and the coarse part.
        smoothing: The weight α of the smooth method's penalty. Smaller values follow the data more closely.
        bins: The number of radii, evenly spaced in ln r. By default, every second one is a radius of AERONET.
        radius_range: The first and last radius in µm.

    Returns:
        The distributions and their bulk properties with standard errors, on the leading axes of the spectra.

    Example:
        >>> from jaxinv import aerosol, io
        >>> found = aerosol.retrieve(io.read_spectra("examples/data/photometer.csv"))
        >>> found.dv_dlnr.shape
        (80, 43)
        >>> print(f"{found.fine_effective_radius.mean():.1f} µm")
        0.1 µm
    """
    one_of(method, (*METHODS, "both"), argument("method"))
    options: dict[str, Any] = {"index_std": index_std, "split": split, "smoothing": smoothing, "bins": bins}
    _check_options(radius_range, **options)
    origin: dict[str, Any] = {}
    stated: dict[str, Any] = {"noise": "default" if noise is None else "given"}
    if np.isscalar(noise):
        stated["noise"] = positive(noise, argument("noise"))
    if optical_depth is None:
        spectra = prepare(cast("Spectra", wavelength))
        log.info("Retrieving %d spectra of up to %d channels", *spectra.optical_depth.shape)
        wavelength, optical_depth, origin = spectra.wavelength, spectra.optical_depth, origin_of(spectra)
        if noise is None and spectra.noise is not None:
            noise, stated["noise"] = spectra.noise, "from the file"
        if spectra.pressure is not None:
            stated["molecular_subtracted_at_hpa"] = spectra.pressure
    elif hasattr(wavelength, "optical_depth"):
        raise InputError("The spectra hold their optical depths. Pass the other arguments by name.")
    methods = METHODS if method == "both" else (method,)
    arguments = wavelength, optical_depth, noise, index, radius_range
    with at_once(arguments, options):
        results = [retrieval(name, *arguments, **options) for name in methods]
    if not traced(index, options):
        indices = ", ".join(f"{m.real:g}+{abs(m.imag):g}i" for m in np.ravel(index))
        origin["choices"] = {"refractive_index": indices, **stated, **plain(options)}
    for name, result in zip(methods, results):
        _warn_of_failures(with_origin(result, origin), name)
    return with_origin(dataclasses.replace(results[0], lognormal=results[1] if results[1:] else None), origin)


def _warn_of_failures(result: Retrieval, method: str) -> None:
    if isinstance(result.status, Array):
        return
    codes = np.ravel(result.status)
    rows = result._origin.get("labels", {}).get("row", np.arange(codes.size))
    for status in map(Status, np.unique(codes[codes != Status.OK])):
        which = "" if status == Status.TOO_FEW_DATA else f" in the {method} retrieval"
        warn(
            f"{np.sum(codes == status)} spectra have the status {status.name}{which} "
            f"(first: row {rows[codes == status][0]}): {status.advice}."
        )


@traceable
def retrieval(
    method: str, wavelength: Any, optical_depth: Any, noise: Any, index: Any, limits: Any, **options: Any
) -> Retrieval:
    """`retrieve` for arrays and one method."""
    index_std, split, smoothing, bins = map(options.pop, ("index_std", "split", "smoothing", "bins"))
    xp = namespace(wavelength, optical_depth, noise, index, index_std, split, smoothing)
    values, noise = _check_spectra(optical_depth, noise, xp)
    shape, channels = values.shape[:-1], values.shape[-1]
    dtype = jnp.result_type(values, float)
    wavelength = check_wavelength(wavelength)
    distinct, column, sets, group = _distinct_wavelengths(wavelength, values)
    measured = {"optical_depth": xp.where(values < _FILL, np.nan, values)}
    measured["wavelength"] = xp.broadcast_to(wavelength.copy(), values.shape)
    check_index(index)
    if not traced(index) and np.any(np.abs(np.asarray(index, complex) - 1) < 0.01):
        raise InputError("Particles with a refractive index of 1 have no optical depth.")
    index = namespace(index).asarray(index)
    if index.shape not in ((), (1,), (channels,)):
        raise InputError(f"index must be one number or one for each of {channels} channels: {index.shape}.")
    index = namespace(index).broadcast_to(index, (channels,))[column]
    radius = np.geomspace(limits[0], limits[1], int(bins))
    matrices = jnp.asarray(_matrices(radius, distinct, index, index_std), dtype)
    tables = _tabulate(radius.astype(dtype), matrices, xp.asarray(split, dtype))

    values = values.reshape(-1, channels).astype(dtype)
    if noise is None:
        floor = xp.where(distinct[sets[group]] < 0.4, 0.02, 0.01)
        noise = xp.hypot(floor, 0.02 * xp.where(xp.isfinite(values), values, 0))
    noise = noise.reshape(-1, channels).astype(dtype)
    smoothing = xp.asarray(smoothing, dtype)
    if xp is np:
        check_memory(24 * len(values) * (3 * bins + 2 * channels + 30), "The retrieval", "Split the archive.")
    groups: list = [np.flatnonzero(group == at) for at in range(len(sets))] if len(sets) > 1 else [np.s_[:]]
    solve = _solve if xp is jnp else _solve_archive
    parts = [solve(tables, s, _rows((values, noise), g), smoothing, method) for s, g in zip(sets, groups)]
    result = parts[0]
    if len(parts) > 1:
        place = np.argsort(np.concatenate(groups))
        result = jax.tree.map(lambda *leaves: xp.concatenate(leaves)[place], *parts)
    result = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:])[()], result)
    return dataclasses.replace(result, radius=xp.asarray(radius, dtype), **measured)


def _check_options(radius_range: Any, bins: int, split: Any, smoothing: Any, index_std: Any) -> None:
    limits = finite(radius_range, "radius_range", ndim=1)
    if limits.size != 2 or not (1e-3 <= limits[0] <= 0.1 and 3 <= limits[1] <= 1000):
        raise InputError("radius_range must hold both modes: start at 0.001 to 0.1 µm, end at 3 to 1000 µm.")
    least = int(np.ceil(np.log(limits[1] / limits[0]) / 0.4)) + 1
    if not isinstance(bins, int | np.integer) or not least <= bins <= 500:
        raise InputError(f"{argument('bins')} must be a whole number from {least} to 500, not {bins!r}.")
    if not traced(split) and not limits[0] < finite(split, "split", ndim=0) < limits[1]:
        raise InputError(f"{argument('split')} must lie between {limits[0]:g} and {limits[1]:g} µm.")
    for name, value in (("smoothing", smoothing), ("index_std", index_std)):
        if not traced(value):
            positive(value, argument(name), zero=name == "index_std")


def _check_spectra(optical_depth: Any, noise: Any, xp: Any) -> tuple[Any, Any]:
    def numbers(given: Any, name: str) -> Any:
        if traced(given) or isinstance(given, Array):
            return jnp.asarray(given)
        try:
            return np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from error

    values = numbers(optical_depth, "optical_depth")
    if values.ndim == 0 or values.size == 0:
        raise InputError(f"optical_depth needs data and a last axis of channels, not shape {values.shape}.")
    if not traced(values) and (count := int((np.asarray(values) < _FILL).sum())):
        warn(f"{count} optical depth(s) below {_FILL:g} are taken to be fill values, and left out.")
    if noise is None:
        return values, None
    noise = numbers(noise, "noise")
    if not traced(noise) and np.any(np.asarray(noise) <= 0):
        raise InputError("noise must be positive.")
    try:
        return values, xp.broadcast_to(noise, values.shape)
    except (TypeError, ValueError):
        raise InputError(f"noise has the shape {noise.shape}, and optical_depth {values.shape}.") from None


def _distinct_wavelengths(wavelength: Any, values: Any) -> tuple[Any, ...]:
    """The distinct wavelengths, the channel of each, the sets of them that occur, and each row's set."""
    channels = np.arange(values.shape[-1])
    if wavelength.shape == channels.shape and traced(wavelength):
        return wavelength, channels, channels[None], np.zeros(1, int)
    if wavelength.shape not in (channels.shape, values.shape) or traced(wavelength):
        raise InputError(
            f"wavelength has the shape {wavelength.shape}, but the last axis of optical_depth {values.shape} "
            "must run over the wavelengths."
        )
    rows = np.ascontiguousarray(wavelength.reshape(-1, channels.size))
    as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()  # far quicker to sort than rows
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    pairs, sets = np.unique(rows[first] + 1j * channels, return_inverse=True)
    pairs = pad(pairs, bucket(pairs.size, steps=2, least=8))
    return pairs.real, pairs.imag.astype(int), sets.reshape(first.size, -1), group


def _rows(spectra: tuple, rows: Any) -> tuple:
    return tuple(array[rows] for array in spectra)


def _matrices(radius: Any, wavelength: Any, index: Any, index_std: Any) -> Any:
    """The extinction matrix, with a last row at 0.5 µm, for the index and for one error above it."""
    xp = namespace(wavelength, index, index_std)
    wavelength, index = xp.asarray(wavelength), xp.asarray(index.real + 1j * abs(index.imag))
    order = xp.argsort(wavelength)
    index = xp.append(index, xp.interp(_REFERENCE, wavelength[order], index[order]))
    indices = xp.stack([index, index + index_std])
    return integrate(radius, xp.append(wavelength, _REFERENCE), indices, _SPHERES)


@jax.jit
def _tabulate(radius: Array, matrices: Array, split: Array) -> _Tables:
    matrix, change = matrices[0], matrices[1] - matrices[0]
    grid = _spectrum.make_grid(jnp.log(radius), split, jnp.stack([matrix[-1], change[-1]]))
    return _Tables(grid, matrix, change, dot(matrix, grid.shapes.T))


@functools.partial(jax.jit, static_argnames="method")
def _solve(tables: _Tables, which: Any, spectra: tuple, smoothing: Array, method: str) -> Retrieval:
    def one(values: Array, noise: Array) -> Retrieval:
        valid = jnp.isfinite(values) & (values >= _FILL) & jnp.isfinite(noise) & (noise > 0)
        rows = (table[which] for table in (tables.matrix, tables.change, tables.candidates))
        spectrum = _spectrum.Spectrum(values, noise, valid, *rows)
        return _spectrum.solve(tables.grid, spectrum, smoothing, method)

    return jax.vmap(one)(*spectra)


def _solve_archive(tables: _Tables, which: Any, spectra: tuple, smoothing: Any, method: str) -> Retrieval:
    """The bound is seldom reached, so only the spectra that reach it pay for the bounded solve."""
    if method == "lognormal":
        return _in_pieces(tables, which, spectra, smoothing, method, _PIECE)
    result = _in_pieces(tables, which, spectra, smoothing, "unbounded", _PIECE)
    negative = np.flatnonzero((result.dv_dlnr < 0).any(-1))
    if negative.size:
        bounded = _in_pieces(tables, which, _rows(spectra, negative), smoothing, method, 8)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(bounded)):
            whole[negative] = part
    return result


def _in_pieces(tables: _Tables, which: Any, spectra: tuple, smoothing: Any, method: str, size: int) -> Any:
    """Pieces of one size stay in the cache, and compile once for any archive of up to eight channels."""
    count, channels = spectra[0].shape
    which, spectra = pad(which, multiple=8, fill=0), pad(spectra, multiple=8, fill=np.nan, axis=1)
    if jax.default_backend() != "cpu":
        size = min(bucket(count, steps=1, least=size), 64 * size)
    pieces, told = [], time.monotonic()
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        pieces.append(_solve(tables, which, _rows(spectra, rows), smoothing, method))
        if start and time.monotonic() > told + 10:
            log.info("%d of %d spectra", start, count)
            told = time.monotonic()
    result = jax.tree.map(lambda *parts: np.concatenate([np.asarray(p) for p in parts])[:count], *pieces)
    unpadded = {name: getattr(result, name)[:, :channels] for name in ("predicted", "predicted_fine")}
    return dataclasses.replace(result, **unpadded)
