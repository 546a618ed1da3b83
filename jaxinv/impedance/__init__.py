"""Acoustic impedance: synthetic traces from logs, wavelets, post-stack inversion and elastic constants."""

from jaxinv.impedance._elastic import Elastic, Interface, critical_angle, elastic, normal_incidence, snell
from jaxinv.impedance._invert import invert, solve
from jaxinv.impedance._logs import Seismogram, TimeLog, background, log_to_time, seismogram
from jaxinv.impedance._plan import plan
from jaxinv.impedance._result import Impedance, load
from jaxinv.impedance._solve import Plan
from jaxinv.impedance._wavelets import Tie, Wavelet, ricker, statistical_wavelet, synthetic, well_wavelet

__all__ = [
    "Elastic",
    "Impedance",
    "Interface",
    "Plan",
    "Seismogram",
    "Tie",
    "TimeLog",
    "Wavelet",
    "background",
    "critical_angle",
    "elastic",
    "invert",
    "load",
    "log_to_time",
    "normal_incidence",
    "plan",
    "ricker",
    "seismogram",
    "snell",
    "solve",
    "statistical_wavelet",
    "synthetic",
    "well_wavelet",
]
