"""Layered media from waveforms with an unknown source, after Romanov (2007)."""

from jaxinv.layered._forward import forward, seismogram
from jaxinv.layered._gather import transform_gather
from jaxinv.layered._invert import invert
from jaxinv.layered._jumps import Jumps, jumps, recover_pulse, strip
from jaxinv.layered._refit import refit
from jaxinv.layered._result import Inversion, Seismogram, Stripped, load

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
    "refit",
    "seismogram",
    "strip",
    "transform_gather",
]
