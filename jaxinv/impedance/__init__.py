"""Acoustic impedance: synthetic traces from logs, wavelets, post-stack inversion and elastic constants."""

from jaxinv.impedance._elastic import Elastic, Interface, critical_angle, elastic, normal_incidence, snell
from jaxinv.impedance._invert import invert
from jaxinv.impedance._plan import plan
from jaxinv.impedance._solve import Impedance, Plan, solve
from jaxinv.impedance._synthetic import TimeLog, background, log_to_time, synthetic
from jaxinv.impedance._wavelets import Tie, Wavelet, ricker, statistical_wavelet, well_wavelet

__all__ = [
    "Elastic",
    "Impedance",
    "Interface",
    "Plan",
    "Tie",
    "TimeLog",
    "Wavelet",
    "background",
    "critical_angle",
    "elastic",
    "invert",
    "log_to_time",
    "normal_incidence",
    "plan",
    "ricker",
    "snell",
    "solve",
    "statistical_wavelet",
    "synthetic",
    "well_wavelet",
]
