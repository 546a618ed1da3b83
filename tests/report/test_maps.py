"""Maps have fixed margins, so their labels must fit whatever the region and the values."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxinv.report.maps import Maps


def boxes(axes):
    """Of the texts that are drawn."""
    texts = [axes.title]
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = [
            tick
            for tick in axis.get_major_ticks(len(axis.get_majorticklocs()))
            if low <= tick.get_loc() <= high
        ]
        texts += [
            axis.label,
            axis.offsetText,
            *(text for tick in ticks for text in (tick.label1, tick.label2)),
        ]
    return [
        (text.get_text(), text.get_window_extent())
        for text in texts
        if text.get_visible() and text.get_text()
    ]


@pytest.mark.parametrize(
    ("count", "region", "middle", "reach"),
    [
        (4, (450, 450.02, 7590, 7590.02), 0, 1.4e-4),
        (4, (-3450, -3449.9, -7590, -7589.9), 0, 9e5),
        (3, (1450, 1450.4, 7550, 7555), 978_123, 0.5),
        (2, (-2000, 2000, -1400, -1080), 0, 1e-9),
    ],
)
def test_labels_are_whole_and_apart(count, region, middle, reach):
    maps = Maps(count, np.array(region, float))
    for at in range(count):
        drawn = maps.image(at, middle + reach * np.array([[-1.0, 0], [0, 1]]), region)
        maps.annotate(at, drawn, "Stations: complete Bouguer anomaly", "nT/m²")
    FigureCanvasAgg(maps.figure).draw()
    found, page = [box for axes in maps.figure.axes for box in boxes(axes)], maps.figure.bbox
    assert [text for text, box in found if not (page.contains(*box.p0) and page.contains(*box.p1))] == []
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(found, 2) if one.overlaps(other)] == []


def test_many_dots_are_painted_where_they_lie():
    places = np.random.default_rng(0).uniform([[10], [50]], [[20], [70]], (2, 300_000))
    places = places[:, (places[0] < 15) | (places[1] < 65)]
    drawn = Maps(2, np.array([10.0, 20, 50, 70])).dots(0, places, places[0] + 2 * places[1])
    image = drawn.get_array().filled(np.nan)
    north, east = np.meshgrid(
        np.linspace(50, 70, len(image)), np.linspace(10, 20, image.shape[1]), indexing="ij"
    )
    assert drawn.origin == "lower" and np.nanmax(np.abs(image - east - 2 * north)) < 0.3
    assert (
        np.isnan(image[(east > 15.1) & (north > 65.1)]).all() and np.isfinite(image[east < 15]).mean() > 0.999
    )
