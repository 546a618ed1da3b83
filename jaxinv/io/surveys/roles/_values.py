"""The columns of the measured field, its gradients and its errors."""

import functools
import re
from collections.abc import Iterable

import numpy as np

from jaxinv.io.geo import units
from jaxinv.io.surveys.roles import names
from jaxinv.io.surveys.roles._places import (
    _FINDERS,
    _date,
    named,
)
from jaxinv.io.surveys.roles._words import (
    _ABOVE_GROUND,
    _AUXILIARY,
    _GRAVITY,
    _GROUND,
    _HEIGHT,
    _KINDS,
    _MEASURED,
    _apart,
    _columns,
    _key,
    _means,
    _read,
    _sample,
    _set,
    dimension,
    kind,
)
from jaxinv.io.surveys.roles.names import NUMERAL, UNKNOWN
from jaxinv.io.tables.table import Table

_GENERIC = _set("value anomaly field observed reading")
_BOOKKEEPING = _set("label counter time date calendar flight station zone")
# Words of what is taken from a measurement. Beside its name they may mean the result, as in "mag_diurnal".
_REMOVED = _set("corr tc terrain topography diurnal igrf side latitude")
_AXES = _set("x y z e n h east north")
_USUAL_VALUES = _set(
    "gravity grav gravimetry gz gd dg δg gobs obsg obsgrav sgrav bouguer bouger freeair faa fa ba cba sba disturbance "
    "isostatic magnetic magnetics mag tmi tma tfa rmi totalfield δt deltat magnetometer value values anomaly anom "
    "field data obs observed observation reading residual буге тяжести магнитное аномалия значение schwere gravedad"
)
_COMPONENTS = {"ee", "nn", "zz", "en", "ez", "nz", "uv"}
_TENSOR = re.compile(r"([gtvwab])([enzdxy]{2}|uv)")


@functools.lru_cache(maxsize=4096)
def _tensor(name: str, label: units.Label) -> tuple[str, str, bool] | None:
    """A gradient's first letter and axes, and whether its name holds nothing else."""
    in_eotvos = bool(label.unit and label.unit.dimension == "gradient")

    def match(text: str) -> re.Match[str] | None:
        is_word = text in ("ten", "wed", "ted", "and", "add", "bed", "ben", "bey", "any", "axe", "bye", "wen")
        return None if is_word and not in_eotvos else _TENSOR.fullmatch(text)

    def axes(found: re.Match[str]) -> str:
        return "".join(sorted(found[2].replace("d", "z")))

    for key in ("".join(label.words), "".join(units.words(name))):
        if (found := match(key)) and found[1] not in "ab":
            return found[1], axes(found), True
    own = _read(name, label)
    barred = (_AUXILIARY - {"gradient", "component"}) | _set("error magnetic corr modelled nt")
    if own & barred or (label.unit and label.stated and not in_eotvos):
        return None
    if "terrain" in own and not own & {"tc", "corrected"}:  # the terrain's own gradient
        return None
    words = [part.casefold() for part in names.parts(name)]
    for text in (*words, *(a + b for a, b in zip(words, words[1:]) if len(a) == 1 and len(b) == 2)):
        # A and B are Falcon's two instruments, which measure only NE and UV.
        if (found := match(text)) and (found[1] in "gt" or (found[1] in "ab" and found[2] in ("ne", "uv"))):
            return found[1], axes(found), False
    return None


def _own_tensor(table: Table, index: int) -> tuple[str, str, bool] | None:
    """As `_tensor`, but for T_NE, T_UV and T_DD beside Falcon's channels: those are the terrain's gradients."""
    found = _tensor(table.names[index], table.labels[index])
    if found and table.names[index][:2].casefold() == "t_":
        others = filter(None, map(_tensor, table.names, table.labels))
        return None if any(axes == "uv" and letter != "t" for letter, axes, _ in others) else found
    return found


def gradient(table: Table, index: int) -> str | None:
    """The name "g_zz" for Gzz, T_dd or TC_Tzz_100, "g_uv" for GUV, and so on. x and y stay: files differ on them."""
    found = _own_tensor(table, index)
    return f"g_{found[1]}" if found else None


def gradients(table: Table) -> tuple[dict[str, list[int]], list[int]]:
    """The gradient columns by component, best first, and those whose x and y could be either east or north."""
    found = {at: own for at in range(len(table.names)) if (own := _own_tensor(table, at))}

    def rank(at: int) -> tuple[bool, ...]:
        own = _means(table, at)
        return found[at][0] in "ab", "raw" in own, "free-air" in own, "final" not in own

    known: dict[str, list[int]] = {}
    plain = {axes for _, axes, alone in found.values() if alone}
    for at in sorted(found, key=rank):
        _, axes, alone = found[at]
        if axes in _COMPONENTS and (alone or axes not in plain):
            known.setdefault(f"g_{axes}", []).append(at)
    return known, [at for at, (_, axes, _) in found.items() if axes not in _COMPONENTS]


def stage(table: Table, index: int) -> str | None:
    """What a value's name says has been done to it, if it says.

    One of "meter" (a relative gravimeter's reading), "observed", "free-air", "bouguer", "complete" (a Bouguer anomaly
    with the terrain correction, or an isostatic one) and "anomaly" (any other; for magnetics, without the main field).
    """
    own = _means(table, index)
    if kind(table, index) == "magnetic":
        if "anomaly" in own or ("igrf" in own and _is_less_igrf(table, index)):
            return "anomaly"
        return "observed" if own & {"raw", "observed", "reading"} and not is_levelled(table, index) else None
    terrain = bool(own & {"terrain", "topography"}) and not own & {"without", "label"}  # "label": "no_tc"
    if "isostatic" in own or ("complete" in own and own & {"bouguer", "anomaly"}):
        return "complete"
    if terrain and own & {"bouguer", "tc", "corrected", "corr", "free"}:
        return "complete"
    if own & {"bouguer", "free-air"}:
        return "bouguer" if "bouguer" in own else "free-air"
    # Contractors write the density of their terrain correction as "2p67", and "0p0" for none.
    if density := re.search(r"(?i)(?<![a-z\d])([0-3])p\d+(?![a-z\d])", table.names[index]):
        return "free-air" if density[1] == "0" else "complete"
    if "anomaly" in own:
        return "anomaly"
    if "absolute" in own:
        return "observed"
    reading = "reading" in own and (kind(table, index) or "other" not in own)  # "TOP_RDG" is a magnetometer's
    if reading or own & {"relative", "meter"} or _key(table, index) in ("corrgrav", "rawgrav"):
        return "meter"
    return "observed" if "observed" in own else None


def _is_less_igrf(table: Table, index: int) -> bool:
    """Whether "mag_igrf" is the measurement less the IGRF. The IGRF itself is nowhere under 20,000 nT."""
    if _means(table, index) & {"corrected", "anomaly"}:
        return True
    numbers = _sample(table, index)
    unit = table.labels[index].unit
    factor = unit.factor if unit and unit.dimension == "magnetic" else 1.0
    return bool(numbers.size and np.median(np.abs(numbers)) * factor < 15_000)


def is_levelled(table: Table, index: int) -> bool:
    """Whether a value's name says that the diurnal variation has been removed."""
    own = _means(table, index)
    corrected = own & {"diurnal", "base"} and own & {"corrected", "corr"}
    return bool(corrected or own & {"levelled", "final"}) and "raw" not in own


def _is_side_column(table: Table, index: int) -> bool:
    """Whether a name or its unit rules a column out as the measured field."""
    own, stated = _means(table, index), dimension(table, index)
    barred = (_AUXILIARY | {"error", "normal"}) - {"component"}
    if "corrected" in own and own & _MEASURED:  # "mag_heading_corrected"
        barred -= {"motion", "tilt", "property"}
    if stated not in (None, *_KINDS) or own & barred:
        return True
    if _tensor(table.names[index], table.labels[index]):
        return True
    done = own & {"corrected", "anomaly"}
    if own & (_AXES | {"component"}):  # of the three components, only gravity's vertical one is a value
        sideways = own & {"x", "y", "east", "north"} or own in ({"g", "e"}, {"g", "n"})
        if sideways or re.search(r"(?i)horiz|(?<![a-z])g[xy](?![a-z])", table.names[index]):
            return True
        if kind(table, index) != "gravity" and not (own & {"e", "n", "h"} and len(own) > 2):
            return True
    if "base" in own and "corrected" not in own:
        return True
    # "mag_height" and "bouguer_density" are no fields, but "gravity_at_height" and "bouguer_density_267" are.
    qualified = stated or done or "at" in own or {"density", NUMERAL} <= own
    if not qualified and own & (_HEIGHT | _ABOVE_GROUND | _set("depth density time date longitude")):
        return True
    if "corr" in own and own & _GRAVITY and not own & _set("gravity anomaly terrain complete"):
        return True  # "bouguer_corr" is the correction, though "mag_corr" is the corrected field
    return bool(own & _REMOVED) and not (done or own & _MEASURED)


def _merit(table: Table, index: int) -> tuple[bool, int]:
    """A key that is greater for a value that has been processed further."""
    own, step = _means(table, index), stage(table, index)
    if kind(table, index) == "magnetic":
        levelled = is_levelled(table, index)
        # Each sign outweighs all those after it.
        signs = ["final" in own, step == "anomaly", "micro" in own, "levelled" in own, levelled]
        signs += [bool(own & {"corr", "corrected"}), "lag" in own, "compensated" in own, step != "observed"]
        doubtful = ("diurnal" in own and not levelled) or ("igrf" in own and step != "anomaly")
        return not doubtful and "transformed" not in own, sum(sign << n for n, sign in enumerate(signs[::-1]))
    steps = ["meter", None, "observed", "anomaly", "free-air", "bouguer", "complete"]
    polished = bool(own & {"final", "levelled", "level"})
    score = 4 * steps.index(step) - ("isostatic" in own) - ("raw" in own) + polished
    return "transformed" not in own and kind(table, index) is not None, score


def values(table: Table, free: Iterable[int], wanted: str | None) -> list[int]:
    """Candidates for the measured field among the `free` columns, best first, of the `wanted` kind if one is given."""
    columns, dates = _columns(table), _date(table)
    found = [at for at in free if (kind(table, at) or columns[at] & _GENERIC) and at not in dates]
    # A GEM magnetometer writes "nT", and "cor-nT", which holds zeros until a base station's record is applied.
    beside_nt = [
        at for at in found if {"nt"} in columns and columns[at] == {"corr"} and _sample(table, at).any()
    ]
    found = [at for at in found if at in beside_nt or not _is_side_column(table, at)]
    found = [at for at in found if wanted is None or kind(table, at) in (wanted, None)]
    found = [at for at in found if kind(table, at) or not columns[at] & _BOOKKEEPING]
    found = [at for at in found if dimension(table, at) or not _ends_in_bookkeeping(table, at)]
    found = [at for at in found if table.is_numeric(at)]
    # A model's prediction, and a general word glued into a name, count only where there is nothing else.
    found = [at for at in found if kind(table, at) or _apart(table, at) & _GENERIC] or found
    found = [
        at for at in found if "modelled" not in columns[at] or columns[at] & _GRAVITY - {"gravity"}
    ] or found
    magnetic = [at for at in found if kind(table, at) == "magnetic"]
    # Contractors write magnetic channels in the order of processing, so the later of two equals comes first.
    found.sort(key=lambda at: (_merit(table, at), at if at in magnetic else -at), reverse=True)
    final = [at for at in magnetic if "final" in columns[at] and _merit(table, at)[0]]
    if len(final) == 1:
        found = [at for at in found if at in final or at not in magnetic]
    if len(found) == 1 and "igrf" in columns[found[0]] and not _is_less_igrf(table, found[0]):
        return []
    return found


def _ends_in_bookkeeping(table: Table, index: int) -> bool:
    return not _BOOKKEEPING.isdisjoint(names.meanings(table.names[index])[-1:])


def leftovers(table: Table, free: Iterable[int]) -> list[int]:
    """Columns of numbers that their names do not rule out as the measured field."""
    barred = _BOOKKEEPING | _REMOVED | _GROUND | _set("geoid baro drape line picket utc gps bathymetry")
    taken = {at for role in _FINDERS for at in named(table, role)}
    found = [at for at in free if at not in taken and not _means(table, at) & barred]
    found = [at for at in found if not (dimension(table, at) or _is_side_column(table, at))]
    return [at for at in found if not _key(table, at).isdigit() and table.is_numeric(at)]


def sigmas(table: Table, free: Iterable[int], value: int) -> list[int]:
    """Candidates for the standard error of the column `value`."""
    own, words = _means(table, value) - {UNKNOWN}, set(table.labels[value].words)
    allowed = own | _GENERIC | _set("error spread other g mgal nt") | {NUMERAL}
    allowed |= {"gravity"} if kind(table, value) == "gravity" else set()
    expected = dimension(table, value) or kind(table, value)

    def fits(at: int) -> bool:
        rest = [word for word in table.labels[at].words if word not in words]
        numbered = any(part.isdigit() and part != "1" for word in rest for part in names.parts(word))
        return not numbered and all(set(names.meanings(word)) <= allowed | {"unit"} for word in rest)

    found = [at for at in free if "error" in _means(table, at) and fits(at)]
    found = [at for at in found if not expected or dimension(table, at) in (None, expected)]
    found = [at for at in found if dimension(table, at) not in ("length", "angle") and table.is_numeric(at)]
    return [at for at in found if words & set(table.labels[at].words)] or found


def usual(table: Table, found: list[int]) -> list[int]:
    """Those of the columns `found` that bear one of the most usual names of a value, in words of their own."""

    def words(at: int) -> set[str]:
        own = units.words(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", table.names[at]))
        return {*own, *table.labels[at].words, *(a + b for a, b in zip(own, own[1:]))}

    return [at for at in found if dimension(table, at) or words(at) & _USUAL_VALUES or _key(table, at) == "g"]
