"""Maps of one region side by side, each with its colour bar, placed by arithmetic so that they are quick to draw."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxinv.report.page import DPI, WIDTH, fixed_figure, label

# In inches. The room beside a colour bar holds a label such as -0.000125, and the unit.
_LEFT, _BOTTOM, _TOP, _LEAST_HEIGHT, _MOST_HEIGHT = 1.05, 0.6, 0.45, 1.2, 3.95
_GAP, _BAR, _BESIDE_BAR = 0.15, 0.16, 1.15
_STROKE = 0.28  # inches between strokes
_MOST_DOTS = 10_000  # more are painted into an image


class Maps:
    """A figure of `count` maps, `columns` to a row, which span `region`: west, east, south and north in kilometres."""

    def __init__(self, count: int, region: np.ndarray, columns: int = 2) -> None:
        spans = np.array([region[1] - region[0], region[3] - region[2]])
        beside = _GAP + _BAR + _BESIDE_BAR
        room = (WIDTH - _LEFT) / columns - beside
        self._scale = min(room / spans[0], 2 * _MOST_HEIGHT / columns / spans[1])  # inches to a kilometre
        self._region, (width, height) = region, spans * self._scale
        rows, tall = -(-count // columns), max(height, _LEAST_HEIGHT)
        self.figure = fixed_figure(_BOTTOM + rows * (tall + _TOP))
        self.axes: list[Any] = []
        self._bars = []
        for at in range(count):
            left = _LEFT + at % columns * (room + beside) + (room - width) / 2
            bottom = _BOTTOM + (rows - 1 - at // columns) * (tall + _TOP)
            first = self.axes[0] if at else None
            box = left, bottom + (tall - height) / 2, width, height
            self.axes.append(self._add_axes(box, sharex=first, sharey=first, aspect="equal"))
            self._bars.append((left + width + _GAP, bottom + 0.075 * tall, _BAR, 0.85 * tall))
            self.axes[at].tick_params(labelleft=at % columns == 0, labelbottom=at + columns >= count)
            self.axes[at].set_xlabel("Easting (km)", visible=at + columns >= count)
            self.axes[at].set_ylabel("Northing (km)", visible=at % columns == 0)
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

    def strokes(self, at: int, places: np.ndarray, azimuths: np.ndarray, strengths: np.ndarray) -> None:
        """Draw directions that have no sense, in degrees from north, averaged where they would crowd.

        `strengths` from 0 to 1 set the lengths.
        """
        side = max(_STROKE / self._scale, np.sqrt(np.ptp(places, axis=1).prod() / places.shape[1]))
        cell = np.unique([1, 1j] @ ((places - self._region[::2, None]) // side), return_inverse=True)[1]
        turns = strengths * np.exp(2j * np.radians(azimuths))  # doubled, so that 0° and 180° agree
        east, north, real, imaginary = (
            np.bincount(cell, part) / np.bincount(cell) for part in (*places, turns.real, turns.imag)
        )
        half, angle = side / 2 * np.hypot(real, imaginary), np.arctan2(imaginary, real) / 2
        ends = np.array([[-1], [1], [np.nan]]) * half
        path = (east + ends * np.sin(angle)).T.ravel(), (north + ends * np.cos(angle)).T.ravel()
        for colour, width in (("w", 2.2), ("k", 1.0)):
            self.axes[at].plot(*path, color=colour, linewidth=width)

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
