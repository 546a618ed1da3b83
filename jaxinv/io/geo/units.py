"""Units as people spell them, alone or inside a column's name."""

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    symbol: str
    dimension: str
    factor: float  # to the first unit of its dimension


class Label(NamedTuple):
    """A column's name, taken apart."""

    words: tuple[str, ...]  # in lower case, without the unit
    unit: Unit | None
    stated: str  # the text in brackets, in a units row or from --unit, known or not


_GRAVITY_UNIT = "micrometrespersecondsquared micrometerspersecondsquared"
_DEGREE = "° degree degrees dega dd decimaldegrees degreeseast degreesnorth degreeswest degreessouth"
_SPELLINGS = {
    "length": {
        "m": (1.0, "m metre metres meter meters м masl mamsl mahd"),
        "km": (1e3, "kilometre kilometres kilometer kilometers км"),
        "cm": (1e-2, "см"),
        "mm": (1e-3, "мм"),
        "µm": (1e-6, "micron microns micrometre micrometres micrometer micrometers мкм"),
        "nm": (1e-9, "nanometre nanometres nanometer nanometers нм"),
        "ft": (0.3048, "feet foot фут"),
        "ftUS": (1200 / 3937, "usft usfeet ussurveyfoot ussurveyfeet"),
        "yd": (0.9144, "yard yards"),
        "mi": (1609.344, "mile miles"),
    },
    "angle": {
        "deg": (1.0, _DEGREE + " °e °n °w °s dege degn degw degs град"),
        "rad": (180 / math.pi, "radian radians"),
    },
    "gravity": {
        "mGal": (1.0, "mgals milligal milligals мгал"),
        "µGal": (1e-3, "microgal microgals мкгал"),
        "Gal": (1e3, "gals cm/s2 cms-2 гал"),
        "µm/s²": (0.1, _GRAVITY_UNIT + " gu ums-2 um/s/s um/sec2 мкм/с2"),
        "mm/s²": (100.0, "mms-2"),
        "nm/s²": (1e-4, "nms-2"),
        "m/s²": (1e5, "ms-2 m/s/s м/с2"),
    },
    "gradient": {
        "Eötvös": (1.0, "e eo eotvos eoetvoes этвеш"),
        "mGal/m": (1e4, ""),
        "mGal/km": (10.0, ""),
        "1/s²": (1e9, "s-2"),
    },
    "magnetic": {
        "nT": (1.0, "nanotesla nanoteslas gammas нтл"),
        "pT": (1e-3, "picotesla"),
        "µT": (1e3, "microtesla мктл"),
        "mT": (1e6, "millitesla"),
        "T": (1e9, "tesla"),
        "gauss": (1e5, ""),
    },
    "magnetic gradient": {"nT/m": (1.0, ""), "nT/km": (1e-3, "")},
    "time": {
        "s": (1.0, "sec secs second seconds с сек"),
        "ms": (1e-3, "msec millisecond milliseconds мс"),
        "µs": (1e-6, "usec microsecond microseconds мкс"),
        "min": (60.0, "minutes"),
    },
    "speed": {
        "m/s": (1.0, "ms-1 mps m/sec м/с"),
        "km/s": (1e3, "kms-1 km/sec км/с"),
        "ft/s": (0.3048, "fps"),
    },
    "slowness": {"s/m": (1.0, ""), "s/km": (1e-3, ""), "µs/m": (1e-6, ""), "µs/ft": (1e-6 / 0.3048, "us/f")},
    "angular slowness": {"s/deg": (1.0, ""), "s/rad": (math.pi / 180, "")},
    "density": {"kg/m³": (1.0, "kgm-3 кг/м3"), "g/cm³": (1e3, "g/cc gcm-3 t/m3 г/см3")},
    "frequency": {"Hz": (1.0, "гц"), "kHz": (1e3, "")},
}


def _key(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("\u2212", "-")
    return re.sub(r"[\s_.^*·()\[\]{}]", "", text)


_UNITS = {
    _key(spelling): Unit(symbol, dimension, factor)
    for dimension, units in _SPELLINGS.items()
    for symbol, (factor, others) in units.items()
    for spelling in (symbol, *others.split())
}
# In a name such as "g_ums2" the slash is lost. "ms" stays the millisecond.
_UNITS = {key.replace("/", ""): unit for key, unit in _UNITS.items()} | _UNITS
_UNMISTAKABLE = ("ft", "feet", "km", "mgal", "ugal", "μgal", "microgal", "nt")
_GLUED = re.compile(
    r"([xyzh]|elev|elevation|height|alt|depth|east|easting|north|northing|g|grav)(km|ft|[mu]gal)"
)
# A unit at the end of a name without separators: "OBSG84MGAL", "CSCBA267GU", "RADALTFT", "TMInT".
_GLUED_END = re.compile(
    r"(.*[a-z\d])(mgal)|(.*(?:\d|grav|gravity))(ugal)"
    r"|(.*(?:\d|grav|obsg|faa|fac|ba|drift|closure|inner|outer|total))(gu)"
    r"|(.*(?:elev|elevation|height|hgt|ht|alt|altitude|radar))(ft|feet)|(.*(?:mag|tmi|field))(nt)"
)
_SCALED = re.compile(r"(?:1e|10\^?)\(?(-\d\d?)\)?[\s*x×]*(\D.*)")  # "1e-5 m/s2"
_MULTIPLE = re.compile(r"(\d*\.\d+)[\s*]+(\D.*)")  # "0.3048 metre", or a gravimeter's "1.0563*mGal"
_BRACKETS = re.compile(r"[(\[{]([^(\[{]*?)[)\]}]")


def unit(text: str) -> Unit | None:
    """The unit that `text` spells, if it is known."""
    text = re.sub(r"(?i)^in\s+|\s+(a\.?m?\.?s\.?l\.?|msl|above\b.*)$", "", text.strip(" ()[]{}"))
    if scaled := _SCALED.fullmatch(unicodedata.normalize("NFKC", text)):
        base = _UNITS.get(_key(scaled[2]))
        return base and Unit(text, base.dimension, base.factor * 10.0 ** int(scaled[1]))
    if (
        (multiple := _MULTIPLE.fullmatch(text))
        and (base := _UNITS.get(_key(multiple[2])))
        and float(multiple[1])
    ):
        return Unit(text, base.dimension, base.factor * float(multiple[1]))
    return _UNITS.get(_key(text)) or _UNITS.get(_key(re.sub(r"(?i)[\s_]per[\s_]", "/", text)))


def length_name(metres: float) -> str:
    """How to spell the unit of this many metres."""
    known = (symbol for symbol, (size, _) in _SPELLINGS["length"].items() if abs(metres / size - 1) < 1e-7)
    return next(known, f"{metres:.7f} m")


def words(text: str) -> tuple[str, ...]:
    """The words of a name, in lower case."""
    return tuple(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold()))


def label(name: str, stated: str = "") -> Label:
    """Take apart "Height (ft)", "x_km", "vp_km_s" or "g, mGal". A `stated` unit overrides the name's."""
    found = _from_name(name.strip())
    return Label(found.words, unit(stated), stated) if stated.strip(" -()[]") else found


def _from_name(name: str) -> Label:
    brackets = list(_BRACKETS.finditer(name))
    for match in reversed(brackets):
        rest = name[: match.start()] + " " + name[match.end() :]
        for part in (match[1], *re.split("[,;]", match[1])):
            if (known := unit(part)) and words(rest):
                return Label(words(rest), known, part)
    bare = _BRACKETS.sub(" ", name).strip() if brackets and brackets[0].start() else name
    stated = brackets[-1][1] if bare != name else ""
    for cut in list(re.finditer(r"[\s_,/.:-]+|(?<=[a-z]{2})(?=Km$|Ft$|M$)", bare))[-5:]:
        head = words(bare[: cut.start()])
        if head[-1:] in (("g",), ("t",)) and _key(bare[cut.end() :]) == "dd":
            continue  # "G_DD" is a gradient, down and down, and not in decimal degrees
        if head and head[-1] != "per" and (known := unit(bare[cut.end() :])):
            return Label(head[:-1] if head[-1] == "in" and head[1:] else head, known, "")
    parts = words(bare)
    if len(parts) == 1 and (glued := _GLUED.fullmatch(parts[0])):
        parts = glued.groups()
    for at, part in enumerate(parts[1:], 1):  # "elev_ft_navd88"
        compound = {"per", "s"} & {*parts[at - 1 : at + 2]}
        if part in _UNMISTAKABLE and not compound and not parts[at - 1].isdigit():
            return Label(parts[:at] + parts[at + 1 :], unit(part), "")
    if parts and not stated and len(parts[-1]) < 40 and (glued := _GLUED_END.fullmatch(parts[-1])):
        word, spelling = filter(None, glued.groups())
        return Label((*parts[:-1], word), unit(spelling), "")
    return Label(parts, None, stated)
