"""From what the readers give to the arguments of `invert` and `forward`."""

from typing import Any

import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, argument
from jaxinv.core.precision import convenient
from jaxinv.core.types import ArrayLike
from jaxinv.layered._forward import forward
from jaxinv.layered._gather import transform_gather
from jaxinv.layered._result import Seismogram
from jaxinv_kernels.wavelets import Sampled, resampling


def as_records(read: Any, dt: float | None, wavenumbers: Any, source: str) -> tuple[Any, Any, Any, float]:
    """Records that begin no later than the shot, their step, their wavenumbers and their start."""
    if not hasattr(read, "offsets"):
        if dt is None or wavenumbers is None or source != "point":
            raise InputError(
                "An array needs dt and wavenumbers. For a gather's source, see transform_gather."
            )
        return read, dt, wavenumbers, 0.0
    if dt not in (None, read.dt):
        raise InputError(f"The waveforms' step is {read.dt:g}. To change it, pass dt when you read them.")
    if read.start > read.dt * read.values.shape[-1]:
        raise InputError(f"The waveforms start at t = {read.start:g}. Their times must count from the shot.")
    late = max(round(read.start / read.dt), 0)
    values = np.pad(read.values, ((0, 0), (late, 0)))
    numbers = read.wavenumbers if wavenumbers is None else wavenumbers
    if read.offsets is not None:
        values, numbers = transform_gather(values, read.offsets, read.dt, wavenumbers=numbers, source=source)
    elif numbers is None:
        raise InputError(
            f"The file does not say what its waveforms are. Give {argument('wavenumbers')} for records, read a "
            f"gather with {argument('offsets')}, or head the columns like 'lambda=0.03' or 'offset=25'."
        )
    return values, read.dt, numbers, read.start - late * read.dt


@convenient
def seismogram(
    layers: tuple[ArrayLike, ArrayLike, ArrayLike],
    source_depth: float,
    wavelet: Sampled,
    wavenumbers: ArrayLike,
    *,
    dt: float = 0.002,
    samples: int = 1024,
    noise: float = 0.0,
    seed: int = 0,
) -> Seismogram:
    """The synthetic records of one medium with their pictures, as `jaxinv layered forward` makes them.

    Args:
        layers: The velocities, thicknesses and ratios of `forward`, as `io.read_layers` gives them.
        source_depth: Inside the first layer.
        wavelet: From `io.read_wavelet` or `impedance.ricker`. It is resampled, and delayed if it begins
            before time zero.
        wavenumbers: In radians per unit length.
        dt: The sampling interval.
        samples: The length of the records.
        noise: White noise to add, as a fraction of each record's RMS.
        seed: Of that noise.

    Returns:
        The records with the medium and the wavelet. It has `plot`, `report`, `tables` and `to_xarray`.

    Example:
        >>> from jaxinv import impedance, io, layered
        >>> layers = io.read_layers("examples/data/layers.csv")
        >>> layered.seismogram(layers, 30, impedance.ricker(25, 0.002), [0, 0.04]).records.shape
        (2, 1024)
    """
    if not hasattr(wavelet, "start"):
        raise InputError("wavelet must come from io.read_wavelet or impedance.ricker. forward takes arrays.")
    velocity, thickness, ratio = (finite(part, "layers", ndim=1) for part in layers)
    time, pulse = positive(dt, argument("dt")) * np.arange(samples), np.zeros(samples)
    own = max(wavelet.start, 0) + wavelet.dt * np.arange(len(wavelet.values))
    early = time[time <= own[-1] + dt / 2]
    pulse[: early.size] = resampling(own, wavelet.dt, early, dt) @ wavelet.values
    records = np.asarray(forward(velocity, thickness, ratio, source_depth, pulse, dt, wavenumbers))
    if source_depth / velocity[0] > time[-1]:
        remedy = f"Raise {argument('samples')} or {argument('dt')}."
        raise InputError(f"The record ends before the direct wave arrives. {remedy}")
    level = positive(noise, argument("noise"), zero=True) * np.sqrt(np.mean(records**2, axis=1))
    records += level[:, None] * np.random.default_rng(abs(seed)).standard_normal(records.shape)
    numbers = np.ravel(wavenumbers).astype(float)
    return Seismogram(velocity, thickness, ratio, source_depth, pulse, records, numbers, dt, level)
