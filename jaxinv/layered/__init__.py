"""Layered media from waveforms with an unknown source, after Romanov (2007)."""

from jaxinv.layered._forward import forward
from jaxinv.layered._gather import transform_gather
from jaxinv.layered._invert import Inversion, invert
from jaxinv.layered._jumps import Jumps, jumps
from jaxinv.layered._strip import Stripped, recover_pulse, strip

__all__ = [
    "Inversion",
    "Jumps",
    "Stripped",
    "forward",
    "invert",
    "jumps",
    "recover_pulse",
    "strip",
    "transform_gather",
]
