"""What the name of a seismic phase says about its ray. Names follow IASPEI's list, in any case of letters."""

import collections
import re
from typing import Literal

import numpy as np

from jaxinv.core.errors import InputError, argument, warn

Kind = Literal["turning", "reflected", "other"]

# Bulletins put the quality of the onset in front, and the first motion behind: "iPc", "ePn", "(P)", "P?".
_MARKS = re.compile(r"(?i)[ei]\(?(.+?)\)?[cdu+-]?\d?|\((.+)\)|(.+?)[?+-]")
_TURNING = {
    "P": re.compile(r"(?i)P[gbn*]?|P\d|Psed|(PKP|P')(ab|bc|df|1|2)?|(?-i:PKIKP|pkikp)"),
    "S": re.compile(r"(?i)S[gbn*hv]?|S\d|Ssed"),
}
_REFLECTED = {
    "P": re.compile(r"(?i)P([mci\d]|v(m|\d+)|\d+\+)P|PKPcd|(?-i:PKiKP)"),
    "S": re.compile(r"(?i)S([mci\d]|v(m|\d+)|\d+\+)S"),
}
_WORDS: dict[Kind, re.Pattern[str]] = {
    "turning": re.compile(
        r"(?i)(direct|turning|diving|head|refract(ed|ion)|first)[ _-]?(wave|ray|arrival|break)?"
    ),
    "reflected": re.compile(r"(?i)reflect(ed|ion)[ _-]?(wave|ray|arrival)?"),
}
_SEISMIC = re.compile(r"(?i)[ps][pskmcigbn]+(diff?|df|ab|bc|ac|pre)?|[ps]diff?|[lr][gqr]|i?am[lbs]")


def _bare(name: str) -> str:
    marked = _MARKS.fullmatch(name)
    return next(filter(None, marked.groups())) if marked else name


def classify(name: str, wave: str) -> Kind:
    """Whether a phase is a direct, turning or head wave of `wave`, a primary reflection of it, or neither.

    Depth phases, multiples, conversions, diffractions, surface waves and amplitude readings are neither.
    """
    for kind, pattern in _WORDS.items():
        if pattern.fullmatch(name):
            return kind
    if _TURNING[wave].fullmatch(_bare(name)):
        return "turning"
    return "reflected" if _REFLECTED[wave].fullmatch(_bare(name)) else "other"


def is_phase(name: str) -> bool:
    """Whether this is the name of any phase, and not, say, a number or a stage of the fieldwork."""
    return any(classify(name, wave) != "other" for wave in "PS") or bool(_SEISMIC.fullmatch(_bare(name)))


def select(
    source: str, names: np.ndarray, wave: str | None, *, blanks: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which picks to keep, and which are reflections. One warning counts the others by name.

    `wave` is P by default, or S if no phase is one of P. With `blanks`, picks without a name are kept as long as all
    the named ones are: among later arrivals, a blank is one that was not identified.
    """
    distinct, index = np.unique(names, return_inverse=True)
    kinds = {own: np.array([classify(name, own) for name in distinct]) for own in "PS"}
    wave = wave or ("S" if (kinds["P"] == "other").all() and (kinds["S"] != "other").any() else "P")
    kind = kinds[wave][index]
    keep = kind != "other"
    if blanks and keep[names != ""].all():
        keep[:] = True
    if not keep.all():
        counts = collections.Counter(name[:20] or "unnamed" for name in names[~keep]).most_common()
        listed = ", ".join(f"{count} {name}" for name, count in counts[:20]) + " and more" * (
            len(counts) > 20
        )
        what = f"turning or head wave or primary reflection of {wave}"
        if not keep.any():
            remedy = f" To take all picks as first arrivals, pass {argument('phase', 'none')}." * blanks
            raise InputError(f"{source} holds no {what}, only {listed}.{remedy}")
        warn(f"{source}: left out {(~keep).sum():,} pick(s) that are no {what}: {listed}.")
    return keep, kind == "reflected"
