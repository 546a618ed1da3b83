"""The picture and the page of a joint inversion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.bodies.components import UNITS
from jaxinv.report.page import Page, fixed_figure
from jaxinv.volume._report import FADED, MARGINS, Painter, add_details, facts_of, strongest


def models_figure(models: Sequence[Any]) -> Figure:
    """A row for each model: a level and two sections through the cell in which they are strongest together."""
    layer, row, column = strongest(
        np.sum([np.abs(fit.model) / (np.abs(fit.model).max() or 1) for fit in models], axis=0)
    )
    canvas, share = fixed_figure(4 * len(models)), 1 / len(models)
    for number, fit in enumerate(models):
        floor = 1 - share * (number + 1)
        place = MARGINS | {"top": floor + 0.91 * share, "bottom": floor + 0.33 * share}
        panels = canvas.subplots(1, 3, gridspec_kw=place)
        painter = Painter(fit.mesh, fit.model, fit.active, fit._seen)
        painter.level(panels[0], layer, row, column)
        painter.sections(panels[1], panels[2], row, column)
        painter.key(
            canvas.add_axes((0.28, floor + 0.13 * share, 0.5, 0.035 * share)), fit.summary["property"]
        )
    return canvas


def page(result: Any) -> Page:
    """The report of a `JointInversion`."""
    names = dict.fromkeys(fit.data.name for fit in result.fits)
    written = Page(f"Joint inversion of {' and '.join(names)}", result.warnings)
    for note in dict.fromkeys([*(note for fit in result.fits for note in fit.data.notes), *result.notes]):
        written.text(note)
    facts = {"Mesh (east × north × up)": " × ".join(map(str, result.mesh.shape[::-1]))}
    for fit in result._models:
        facts |= {
            name.replace("investigation", f"investigation, {fit._name}"): value
            for name, value in facts_of(fit).items()
        }
    written.facts(facts)
    rows = [
        (
            fit.data.name,
            f"{fit.data.field} ({UNITS[fit.data.field]})",
            fit.data.values.size,
            fit.summary["rms_misfit"],
            fit.misfit,
        )
        for fit in result.fits
    ]
    written.table(("Survey", "Field", "Stations", "RMS misfit", "χ² / N"), rows)
    written.heading("The models")
    caption = "A level and two sections through the strongest cell. The air is grey."
    written.figure(result.plot(), caption + FADED * (result.fits[0].constraint is not None))
    for fit in result._models:
        add_details(written, fit)
    for fit in result.fits:
        fit._add_fit(written, f"Observed against predicted {fit.data.field} of {fit.data.name}")
    return written
