"""Layered media from waveforms with an unknown source, after Romanov (2007)."""

from jaxinv.layered._files import seismogram
from jaxinv.layered._forward import forward
from jaxinv.layered._gather import transform_gather
from jaxinv.layered._invert import invert
from jaxinv.layered._jumps import Jumps, jumps
from jaxinv.layered._result import Inversion, Seismogram, Stripped, load
from jaxinv.layered._strip import recover_pulse, strip

__all__ = [
    "Inversion",
    "Jumps",
    "Seismogram",
    "Stripped",
    "forward",
    "invert",
    "jumps",
    "load",
    "recover_pulse",
    "seismogram",
    "strip",
    "transform_gather",
]
