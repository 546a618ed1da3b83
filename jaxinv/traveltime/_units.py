"""A result as plain arrays, with the unit of each name: for Datasets, the headers of tables and axis labels."""

from types import SimpleNamespace
from typing import Any

import numpy as np

_WORDS = {
    "length": "depth thickness width shallowest deepest position datum shot geophone points b0 b top bottom offset",
    "speed": "velocity speed speeds level levels",
    "distance": "distance",
    "slowness": "slowness",
    "s": "time tau predicted residual delay noise rms sigma",
    "deg": "dip",
}
_QUANTITY = {word: quantity for quantity, words in _WORDS.items() for word in words.split()}


class Arrays(SimpleNamespace):
    """The NumPy arrays of one result by their names in its Dataset, beside its `radius` and `unit` of length."""

    def unit_of(self, name: str) -> str:
        """The unit of the quantity that a word of `name` stands for. Empty if it has none, or none is known."""
        distance = self.unit if self.radius is None else "deg"
        units = {
            "length": self.unit,
            "speed": self.unit and f"{self.unit}/s",
            "distance": distance,
            "slowness": distance and f"s/{distance}",
        }
        if name == "sigma_given":
            return ""
        quantity = next((_QUANTITY[word] for word in name.split("_") if word in _QUANTITY), "")
        return units.get(quantity, quantity)

    def label(self, name: str) -> str:
        """For an axis, as in "flattened speed (km/s)"."""
        return name.replace("_", " ") + (f" ({unit})" if (unit := self.unit_of(name)) else "")

    def table(self, names: str, **others: Any) -> dict[str, np.ndarray]:
        """The columns `names`, headed as in velocity_km_s. `others` adds to the arrays, or replaces some."""
        values = vars(self) | others
        units = {name: self.unit_of(name).replace("s/", "s_per_").replace("/", "_") for name in names.split()}
        return {f"{name}_{unit}" if unit else name: values[name] for name, unit in units.items()}
