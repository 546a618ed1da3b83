"""Picks from earthquake catalogues: ObsPy's objects, and the event files that it reads.

Only `read_events` needs ObsPy. It is handed a copy of a local file, so it never sees an address or a pattern.
"""

import collections
import glob
import math
import re
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.seismic import phases
from jaxinv.io.seismic.earth import EARTH

# ObsPy's name of each format, and what marks it near the top of a file.
_FORMATS = {
    "QUAKEML": r"(?s)\A\s*<.*?(?<=[<:])quakeml\b",
    "SCML": r"(?s)\A\s*<.*?(?<=<)seiscomp\b",
    "IMS10BULLETIN": r"(?im)^DATA_TYPE +(BULLETIN|EVENT) +(IMS1\.0|ISF)",
    "GSE2": r"(?im)^DATA_TYPE +BULLETIN( +GSE2|\s*$)",
    "NLLOC_HYP": r'(?m)^NLLOC +"',
    "NORDIC": r"(?m)^ (?=[12]\d{3} [ \d]{4}[ F][ \d]{4} [ \d.]{4}.[LRD]).{78}1 *$",
    "MCHEDR": r"\AHY\d{8} \d{6}\.",
    "EVT": r"(?ms)^Event ID +:.*^Onset time +:",
    "HYPODDPHA": r"\A# +[12]\d{3}( +-?[\d.]+| +nan){13}\s*\n[A-Za-z]\w* +[-\d.]+ +[-\d.]+ +[PS]\s",
}
_SHADOW = (
    100.0  # degrees. Beyond it P and S are diffracted by the core, though bulletins may call them P and S.
)


def is_catalogue(source: object) -> bool:
    """Whether this is one of ObsPy's `Catalog` and `Event`."""
    classes = type(source).__mro__
    return any(c.__module__.startswith("obspy.") and c.__name__ in ("Catalog", "Event") for c in classes)


def event_format(path: Path) -> str | None:
    """ObsPy's name of the format of an event file; None for any other file."""
    try:
        head = text.decode(text.read_bytes(path)[:16384], str(path))
    except InputError:  # the reader of tables says what is wrong, if anything is
        return None
    return next((name for name, mark in _FORMATS.items() if re.search(mark, head)), None)


def read_events(path: Path, form: str) -> Any:
    """The `Catalog` in a file of the format `form`."""
    try:
        import obspy
    except ImportError as error:
        raise InputError(
            f"{path} is an event file ({form}), which needs ObsPy. Run: pip install obspy"
        ) from error
    content = text.read_bytes(path)
    decoded = text.decode(content, str(path))
    if form not in ("QUAKEML", "SCML"):
        content = decoded.encode("latin-1" if form == "NORDIC" else "utf-8", "replace")
    elif "<!DOCTYPE" in decoded:
        raise InputError(
            f"{path} has a DOCTYPE, which event files do not need and which is not read. Remove it."
        )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (copy := Path(folder, "events")).write_bytes(content)
        with text.refuse_errors(f"ObsPy cannot read {path} as {form}"):
            # SeisComP's format has another name before ObsPy 1.5, so ObsPy is left to find it.
            catalogue = obspy.read_events(glob.escape(str(copy)), format=None if form == "SCML" else form)
    if notes := [" ".join(str(note.message).split()) for note in caught if note.category is UserWarning]:
        warn(f"{path}: ObsPy gave {len(notes)} warning(s). The first: {notes[0][:200]}")
    return catalogue


def catalogue_picks(
    source: Any, name: str, wave: str | None, radius: float | None, flat: bool, *, depths: bool, sigmas: bool
) -> dict[str, Any]:
    """The fields of `Picks`, in km. `depths` and `sigmas` say whether the catalogue's own are wanted."""
    records = [record for event in getattr(source, "events", [source]) for record in _arrivals(event)]
    if not records:
        raise InputError(
            f"{name} holds no origin with arrivals. Get the events with their picks and arrivals."
        )
    fields: dict[str, Any] = {key: np.array([record[key] for record in records]) for key in records[0]}
    fields["rows"] = np.arange(1, len(records) + 1)
    names = fields["phase"]
    if radius is None or abs(radius - EARTH) < 15:
        diffracted = np.isin(names, ("P", "S")) & (fields["distance"] > _SHADOW)
        names = np.where(diffracted, np.char.add(names, "diff"), names)
    keep, fields["reflected"] = phases.select(name, names, wave, blanks=False)

    faults = {
        "rejected or given no weight": fields.pop("rejected"),
        "without a time": np.isnan(fields["time"]),
        "earlier than the origin": fields["time"] < 0,
        "without a distance": np.isnan(fields["distance"]),
    }
    if depths:
        faults[f"without a source depth (see {argument('--source-depth')})"] = np.isnan(
            fields["source_depth"]
        )
    counts = []
    for cause, fault in faults.items():
        if (keep & fault).any():
            counts.append(f"{(keep & fault).sum():,} {cause}")
        keep &= ~fault
    if not keep.any():
        raise InputError(f"{name} holds no arrival that can be used: {', '.join(counts)}.")
    if counts:
        warn(f"{name}: dropped arrivals: {', '.join(counts)}.")
    fields = {key: values[keep] for key, values in fields.items()}

    fields["sigma"] = _complete_errors(name, fields["sigma"]) if sigmas else None
    if np.isnan(fields["origin_sigma"]).all():
        del fields["origin_sigma"]
    if flat:
        return fields | {"distance": np.radians(fields["distance"]) * EARTH, "radius": None, "unit": "km"}
    return fields | {"radius": EARTH if radius is None else radius, "unit": "km"}


def _arrivals(event: Any) -> list[dict[str, Any]]:
    """One record for each arrival of the preferred origin or, if that has none, of the origin with the most."""
    origins = [origin for origin in event.origins if origin.arrivals]
    if not origins:
        return []
    origin = max(
        origins, key=lambda o: (str(o.resource_id) == str(event.preferred_origin_id), len(o.arrivals))
    )
    picks = {str(pick.resource_id): pick for pick in event.picks}
    weighted = collections.Counter(arrival.phase for arrival in origin.arrivals if arrival.time_weight)
    records = []
    for arrival in origin.arrivals:
        pick = picks.get(str(arrival.pick_id))
        timed = pick is not None and pick.time is not None and origin.time is not None
        stream = getattr(pick, "waveform_id", None)
        network, code = (getattr(stream, key, None) or "" for key in ("network_code", "station_code"))
        # A weight of zero marks an outlier only if the locator used other arrivals of that phase.
        outlier = arrival.time_weight == 0 and weighted[arrival.phase] > 0
        records.append(
            {
                "distance": math.nan if arrival.distance is None else float(arrival.distance),
                "time": float(pick.time - origin.time) if pick is not None and timed else math.nan,
                "sigma": _standard_error(getattr(pick, "time_errors", None)),
                "source_depth": math.nan if origin.depth is None else origin.depth / 1e3,
                "event": str(origin.time),
                "station": f"{network}.{code}".lstrip(".") if code else str(arrival.resource_id),
                "phase": str(arrival.phase or getattr(pick, "phase_hint", None) or "").strip(),
                "origin_sigma": _standard_error(origin.time_errors),
                "rejected": outlier or getattr(pick, "evaluation_status", None) == "rejected",
            }
        )
    return records


def _standard_error(errors: Any) -> float:
    """One standard deviation from QuakeML's uncertainty, which may be two-sided or at a stated confidence."""
    if errors is None:
        return math.nan
    sides = [abs(side) for side in (errors.lower_uncertainty, errors.upper_uncertainty) if side is not None]
    size = errors.uncertainty or (statistics.fmean(sides) if sides else 0)
    if 1 < (errors.confidence_level or 0) < 100:
        size /= statistics.NormalDist().inv_cdf(0.5 + errors.confidence_level / 200)
    return float(size) if size > 0 else math.nan


def _complete_errors(name: str, sigma: np.ndarray) -> np.ndarray | None:
    """Errors for all picks or for none."""
    lacking = np.isnan(sigma)
    if lacking.all() or not lacking.any():
        return None if lacking.any() else sigma
    count = f"{name}: {lacking.sum():,} of {sigma.size:,} picks state no uncertainty"
    if lacking.mean() > 0.5:
        warn(f"{count}, so those of the others are ignored.")
        return None
    warn(f"{count}, and get the greatest of the others, {np.nanmax(sigma):.3g} s.")
    return np.where(lacking, np.nanmax(sigma), sigma)
