"""Maps of one region side by side, each with its colour bar, placed by arithmetic so that they are quick to draw."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxinv.report.page import DPI, WIDTH, fixed_figure, label

# In inches. The room beside a colour bar holds a label such as -0.000125, and the unit.
_LEFT, _BOTTOM, _TOP, _LEAST_HEIGHT, _MOST_HEIGHT = 1.05, 0.6, 0.45, 1.2, 3.95
_GAP, _BAR, _BESIDE_BAR = 0.15, 0.16, 1.15
_MOST_DOTS = 10_000  # more are painted into an image


class Maps:
    """A figure of `count` maps, two to a row, which span `region`: west, east, south and north in kilometres."""

    def __init__(self, count: int, region: np.ndarray) -> None:
        spans = np.array([region[1] - region[0], region[3] - region[2]])
        beside = _GAP + _BAR + _BESIDE_BAR
        room = (WIDTH - _LEFT) / 2 - beside
        self._scale = min(room / spans[0], _MOST_HEIGHT / spans[1])  # inches to a kilometre
        self._region, (width, height) = region, spans * self._scale
        rows, tall = -(-count // 2), max(height, _LEAST_HEIGHT)
        self.figure = fixed_figure(_BOTTOM + rows * (tall + _TOP))
        self.axes: list[Any] = []
        self._bars = []
        for at in range(count):
            left = _LEFT + at % 2 * (room + beside) + (room - width) / 2
            bottom = _BOTTOM + (rows - 1 - at // 2) * (tall + _TOP)
            first = self.axes[0] if at else None
            box = left, bottom + (tall - height) / 2, width, height
            self.axes.append(self._add_axes(box, sharex=first, sharey=first, aspect="equal"))
            self._bars.append((left + width + _GAP, bottom + 0.075 * tall, _BAR, 0.85 * tall))
            self.axes[at].tick_params(labelleft=at % 2 == 0, labelbottom=at + 2 >= count)
            self.axes[at].set_xlabel("Easting (km)", visible=at + 2 >= count)
            self.axes[at].set_ylabel("Northing (km)", visible=at % 2 == 0)
        self.axes[0].set(xlim=region[:2], ylim=region[2:])
        self.axes[0].xaxis.set_major_locator(_ticks(width / 0.65))
        self.axes[0].yaxis.set_major_locator(_ticks(height / 0.6))
        for axis in self.axes:
            axis.ticklabel_format(useOffset=False)

    def dots(self, at: int, places: np.ndarray, values: np.ndarray, **colours: Any) -> Any:
        """Draw `values` at `places`, a row of eastings over one of northings. Later ones cover earlier ones."""
        if values.size <= _MOST_DOTS:
            size = float(np.clip(3e4 / values.size, 3, 30))
            return self.axes[at].scatter(*places, c=values, s=size, linewidths=0, rasterized=True, **colours)
        pixels = np.rint((self._region[1::2] - self._region[::2]) * self._scale * DPI).astype(int)
        image, cover = _painted(places, values, self._region, np.maximum(pixels, 1))
        return self.image(at, image, self._region, alpha=cover, interpolation="nearest", **colours)

    def image(self, at: int, values: np.ndarray, region: np.ndarray, **colours: Any) -> Any:
        """Draw `values`, whose rows run from south to north, over their own `region`."""
        return self.axes[at].imshow(values, origin="lower", extent=tuple(region), **colours)

    def annotate(self, at: int, drawn: Any, title: str, unit: str) -> None:
        """Give a map its title, and the colour bar of what was `drawn` on it."""
        self.axes[at].set_title(label(title), y=1, pad=9)  # given y, matplotlib does not search for a place
        ticks = _ticks(self._bars[at][3] / 0.42)
        self.figure.colorbar(
            drawn, cax=self._add_axes(self._bars[at]), label=unit, extend="both", ticks=ticks
        )

    def _add_axes(self, inches: tuple[float, ...], **options: Any) -> Any:
        return self.figure.add_axes(tuple(inches / np.tile(self.figure.get_size_inches(), 2)), **options)


def _painted(
    places: np.ndarray, values: np.ndarray, region: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An image of dots a pixel and a half wide, and the share of each pixel that they cover.

    They are painted at twice the resolution. Otherwise lines a few pixels apart would show false gaps.
    """
    column, row = (
        ((along - low) * (count / (high - low))).astype(int).clip(0, count - 1)
        for along, (low, high), count in zip(places, region.reshape(2, 2), 2 * pixels)
    )
    fine = np.full(2 * pixels[::-1], np.nan)
    fine[row, column] = values
    for view in (fine, fine[::-1], fine.T, fine.T[::-1]):  # each dot grows by one cell to each side
        np.copyto(view[1:], view[:-1].copy(order="K"), where=np.isnan(view[1:]))
    image, cover = np.full(pixels[::-1], np.nan), np.zeros(pixels[::-1])
    for quarter in (fine[::2, ::2], fine[::2, 1::2], fine[1::2, ::2], fine[1::2, 1::2]):
        painted = ~np.isnan(quarter)
        np.copyto(image, quarter, where=painted)
        cover += painted / 4
    return image, cover


def _ticks(intervals: float) -> MaxNLocator:
    return MaxNLocator(max(1, round(intervals)), steps=[1, 2, 5, 10], min_n_ticks=1 if intervals < 2 else 2)
