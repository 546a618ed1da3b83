"""The confidence of a band, and what the user knows of the profile."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.checks import all_positive, finite, positive
from jaxinv.core.errors import InputError, argument
from jaxinv.traveltime.picks._stacks import SLOWEST

CONFIDENCE = 0.95
CONTRAST = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    confidence: float
    floor: np.ndarray | None  # the least speeds in the waveguides, as given
    gradient: float | None
    waveguides: bool
    contrast: float  # the share of its lid's speed by which a hidden waveguide may be slower
    scale: float  # the length of one unit of distance

    @classmethod
    def checked(
        cls, confidence: Any, floor: Any, gradient: Any, waveguides: bool, contrast: Any, scale: float
    ) -> "Terms":
        """None stands for the default."""
        level = CONFIDENCE if confidence is None else float(finite(confidence, "confidence", ndim=0))
        if not 0.5 <= level <= 0.9999:
            raise InputError(f"{argument('confidence')} must lie between 0.5 and 0.9999, as in 0.95.")
        share = CONTRAST if contrast is None else float(finite(contrast, "contrast", ndim=0))
        if not 0 <= share <= 1:
            raise InputError(f"{argument('contrast')} must lie between 0 and 1, as in 0.1 for 10 % slower.")
        for name, value in ("floor", floor), ("contrast", contrast):
            if value is not None and not waveguides:
                raise InputError(f"{argument(name)} limits waveguides, but {no_waveguides()} rules them out.")
        speeds = None if floor is None else all_positive(finite(floor, "floor"), "floor", zero=True)
        steepest = None if gradient is None else positive(gradient, "gradient")
        return cls(level, speeds, steepest, bool(waveguides), share if waveguides else 0.0, scale)

    @property
    def slowest(self) -> float:
        """The greatest slowness in any waveguide."""
        return np.inf if self.floor is None or not self.floor.all() else self.scale / self.floor.min()

    def slowest_in(self, detected: np.ndarray) -> np.ndarray:
        """The same for each place of a waveguide. A list of floors has one for each that is `detected`."""
        limits = np.full(detected.size, self.slowest)
        if self.floor is not None and self.floor.size == detected.sum():
            limits[detected] = self.scale / np.maximum(self.floor, 1e-300)
        return limits

    def hidden_slowness(self, lid: np.ndarray) -> np.ndarray:
        """The greatest slowness in a hidden waveguide under each slowness."""
        return np.maximum(np.minimum(lid / max(1 - self.contrast, 1 / SLOWEST), self.slowest), lid)

    def given(self) -> list[str]:
        """The names of the limits that the user has set."""
        limits = ("floor", self.floor is not None), ("gradient", self.gradient is not None)
        return [argument(name) for name, given in limits if given] + [no_waveguides()] * (not self.waveguides)


def no_waveguides() -> str:
    return argument("waveguides", False, flag="--no-waveguides")
