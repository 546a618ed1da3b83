"""The report of an aerosol retrieval."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxinv.core.errors import InputError
from jaxinv.core.results import details_of
from jaxinv.core.status import Status
from jaxinv.report.page import Page, figure

_RESOLVED = 0.5  # the share of the prior variance that the data must remove at a radius
_SERIES = {
    "fine_optical_depth": "Fine optical depth, 500 nm",
    "fine_volume": "Fine volume (µm³/µm²)",
    "coarse_volume": "Coarse volume (µm³/µm²)",
    "fine_effective_radius": "Fine effective radius (µm)",
    "effective_radius": "Effective radius (µm)",
}


def report(dataset: Any) -> Page:
    """The page for `Retrieval.to_xarray`."""
    details, choices = details_of(dataset), dataset.attrs
    title = ": ".join(filter(None, ["Aerosol size distributions", Path(details.get("name", "")).name]))
    page, good = Page(title, details["warnings"]), dataset["status"].values == Status.OK
    facts = {"Spectra": dataset.sizes["spectrum"]}
    facts |= {f"Status OK, {method}": n for method, n in zip(dataset["retrieval"].values, good.sum(1))}
    facts["Channels (nm)"] = ", ".join(f"{1000 * w:g}" for w in dataset["wavelength"].values)
    if "split" in choices:
        facts["Refractive index"] = f"{choices['refractive_index']}, real part ± {choices['index_std']:g}"
        facts["Fine and coarse split at (µm)"] = choices["split"]
    page.facts(facts)
    if not good.all(0).any():
        page.text("No spectrum was fitted well. What follows shows the best fits, and should not be trusted.")
    if not (shown := _presentable(dataset)).sizes["spectrum"]:
        return page

    def medians(name: str) -> list[str]:
        pairs = zip(np.median(shown[name], 1), np.median(shown[f"{name}_std"], 1))
        return [f"{value:.3g} ± {error:.2g}" for value, error in pairs]

    header = ["Median over the spectra, with the median standard error", *map(str, shown["retrieval"].values)]
    page.table(header, [[title, *medians(name)] for name, title in _SERIES.items()])

    page.heading("Size distribution")
    first = shown.isel(retrieval=0)
    fixed = first["radius"].values[np.median(first["resolved"], 0) >= _RESOLVED]
    where = f"radii between {fixed[0]:.2g} and {fixed[-1]:.2g} µm" if fixed.size else "no single radius"
    page.text(
        f"A typical spectrum fixes {np.median(first['information']):.1f} independent quantities, "
        f"and constrains {where}. Where the plot is shaded, the data remove less than "
        f"{100 * _RESOLVED:g} % of the prior variance: "
        "the shape there is the prior's, scaled to the optical depth."
    )
    caption = "The median distribution with its median standard error, and what the data fix."
    page.figure(distributions(shown), caption)
    if shown.sizes["spectrum"] > 1:
        page.heading("Time series")
        caption = f"The {first['retrieval'].item()} retrieval. Grey bars are standard errors."
        page.figure(_series(shown), caption)
    if "optical_depth" in shown:
        page.heading("Fit")
        page.figure(_fit(shown), "Measured and fitted optical depth, and the residuals in each channel.")
    return page


def _presentable(dataset: Any) -> Any:
    """The spectra that every method fitted well or, if there are none, those that have an answer at all."""
    good = (dataset["status"].values == Status.OK).all(0)
    return dataset.isel(spectrum=good if good.any() else np.isfinite(dataset["misfit"].values).all(0))


def distributions(dataset: Any) -> Figure:
    if not (dataset := _presentable(dataset)).sizes["spectrum"]:
        raise InputError("No spectrum could be retrieved, so there is nothing to plot. See the status.")
    canvas, (left, right) = figure(1, 2)
    radius = dataset["radius"].values
    for at, method in enumerate(dataset["retrieval"].values):
        middle, error = (np.median(dataset[name][at], 0) for name in ("dv_dlnr", "dv_dlnr_std"))
        left.plot(radius, middle, color=f"C{at}", label=method)
        low = np.maximum(middle - error, 0)
        left.fill_between(radius, low, middle + error, color=f"C{at}", alpha=0.2, lw=0)
    low, middle, high = np.quantile(dataset["resolved"][0], [0.1, 0.5, 0.9], axis=0)
    right.plot(radius, middle, label="median")
    right.fill_between(radius, low, high, alpha=0.2, lw=0, label="10 to 90 % of spectra")
    dense = np.geomspace(radius[0], radius[-1], 500)
    prior = np.interp(np.log(dense), np.log(radius), middle) < _RESOLVED
    for axes in (left, right):
        upright = axes.get_xaxis_transform()
        axes.fill_between(dense, 0, 1, where=prior, transform=upright, color="0.92", zorder=0, label="prior")
        axes.set(xscale="log", xlabel="Radius (µm)", xlim=(radius[0], radius[-1]), ylim=(0, None))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend()
    left.set_ylabel("dV/dln r (µm³/µm²)")
    right.set(ylabel="Share of the prior variance removed", ylim=(0, 1))
    return canvas


def _series(dataset: Any) -> Figure:
    canvas, axes = figure(len(_SERIES) + 1, height=1.9, sharex=True)
    part = dataset.isel(retrieval=0, spectrum=slice(None, None, -(-dataset.sizes["spectrum"] // 20_000)))
    timed = "time" in part.coords and not np.isnat(part["time"].values).all()
    if timed:
        part = part.isel(spectrum=~np.isnat(part["time"].values)).sortby("time")
    x = part["time" if timed else "row"].values
    for ax, (name, title) in zip(axes, _SERIES.items()):
        values, error = part[name].values, part[f"{name}_std"].values
        ax.vlines(x, np.maximum(values - error, 0), values + error, color="0.85", lw=1)
        ax.plot(x, values, ".", ms=2 if x.size > 500 else 5)
        ax.set_title(title, loc="left", fontsize=10)

    # Means over equal spans of time, so that gaps in the record stay blank.
    offset, columns = (x - x[0]).astype(float), min(x.size, 365)
    span = max(offset[-1], 1)
    place = np.minimum(offset / span * columns, columns - 1).astype(int)
    sums, counts = np.zeros((columns, part.sizes["radius"])), np.bincount(place, minlength=columns)
    np.add.at(sums, place, part["dv_dlnr"].values)
    means = sums / np.where(counts, counts, np.nan)[:, None]
    edges = np.linspace(0, span, columns + 1)
    edges = x[0] + (edges.astype((x - x[0]).dtype) if timed else edges)
    radius = part["radius"].values
    rims = np.append(radius, radius[-1] * radius[1] / radius[0]) * np.sqrt(radius[0] / radius[1])
    mesh = axes[-1].pcolormesh(edges, rims, means.T, vmin=0, vmax=np.nanquantile(means, 0.995))
    canvas.colorbar(mesh, ax=axes[-1], label="µm³/µm²", pad=0.01)
    axes[-1].set(yscale="log", ylabel="Radius (µm)", xlabel="Time (UTC)" if timed else "Row")
    axes[-1].set_title("dV/dln r", loc="left", fontsize=10)
    if timed:
        locator = AutoDateLocator()
        axes[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    return canvas


def _fit(dataset: Any) -> Figure:
    canvas, (left, right) = figure(1, 2, height=3.6)
    nanometres, measured = 1000 * dataset["wavelength"].values, dataset["optical_depth"].values
    predicted = dataset["predicted"].values[0]
    order = np.argsort(predicted[:, 0])
    for at, row in enumerate(np.unique(order[(np.array([0.1, 0.5, 0.9]) * order.size).astype(int)])):
        left.plot(nanometres, measured[row], "o", color=f"C{at}", label=f"row {dataset['row'].values[row]}")
        left.plot(nanometres, predicted[row], color=f"C{at}")
    left.set(ylabel="Optical depth")
    left.legend(frameon=False)
    present = np.isfinite(measured).any(0)
    low, middle, high = np.nanquantile((measured - predicted)[:, present], [0.1, 0.5, 0.9], axis=0)
    right.axhline(0, color="0.7", lw=1)
    right.errorbar(nanometres[present], middle, [middle - low, high - middle], fmt="o")
    right.set(ylabel="Measured − fitted (median, 10 to 90 %)")
    for axes in (left, right):
        axes.set(xscale="log", xlabel="Wavelength (nm)")
        ticks = nanometres[:: -(-nanometres.size // 9)]
        axes.set_xticks(ticks, [f"{tick:.0f}" for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())
    return canvas
