"""The words of survey column names, and what each one means.

`meanings("GPSALT")` is ("gps", "altitude"), and so are those of "GpsAlt" and "gnss_altitude". The rules in `roles`
see only meanings, so a new spelling needs only an entry here.
"""

import functools
import re
import unicodedata

UNKNOWN, NUMERAL = "?", "#"  # the meanings of a word that is not listed, and of a run of digits

# Meanings, then their spellings. An abbreviation may have several meanings at once.
_SPELLINGS = {
    # Positions
    "longitude": "longitude lon long lng longitud länge laenge долгота dlong dlon",
    "latitude": "latitude lat latitud breite широта dlat",
    "east": "easting east westing rechtswert восток este leste",
    "north": "northing north nrth southing hochwert север norte",
    "x": "x х",
    "y": "y у",
    "z": "z",
    "e": "e",
    "n": "n",
    "h": "h",
    "map": "utm mga amg coord coordinate",
    "frame": "ps psn bng osgb itm nztm nzmg gk lambert sweref rt kkj tm euref lv grid proj projected local "
    "gda agd nad etrs sirgas sad ed nzgd itrf jgd cgcs pulkovo navd ngvd egm aagd isogal igsn",
    "position": "position pos",
    "distance": "distance dist chainage distancia distância entfernung abstand расстояние",
    "offset": "offset",
    "zone": "zone",
    # Heights
    "height": "height ht hgt hght htm высота höhe hoehe hauteur",
    "height altura": "altura",
    "elevation": "elevation elev elv upward отметка cota elevación elevacion elevação elevacao élévation",
    "altitude": "altitude alt altitud altimeter",
    "up": "up rl",
    "sea": "ahd msl amsl asl masl ortho orthometric sea",
    "ellipsoid": "ellipsoid ellipsoidal ellip ellips ell geometric wgs grs",
    "ellipsoid height": "hae",
    "gps": "gps gnss dgps rtk ppk",
    "gps altitude": "galt",
    "sensor": "sensor",
    "flight": "flight flt",
    "aircraft": "aircraft heli helicopter drone uav",
    "user": "user",
    "baro": "baro barom barometric",
    "baro altitude": "balt",
    "drape": "drape",
    "radar": "radar laser lidar",
    "radar altitude": "radalt ralt lasalt altr",
    "rad": "rad radio",
    "clearance": "clearance agl",
    "above": "above",
    "over": "over",
    "at": "at",
    "instrument": "instrument instr inst tripod antenna",
    "geoid": "geoid undulation separation",
    "dem": "dem dtm dsm srtm mdt mnt etopo",
    "topography": "topo topography topographic рельеф",
    "terrain": "terrain terr",
    "ground": "ground gnd grnd",
    "surface": "surface",
    "level": "level",
    "water": "water seafloor seabed",
    "bathymetry": "bathymetry bathymetric bathy bath",
    "depth": "depth глубина",
    # What was measured
    "gravity": "gravity grav grv gra gravimetry gz gd dg δg sgrav тяжести schwere gravedad gravité gravidade",
    "gravity observed": "gobs obsg gabs og adjg",
    "g": "g",
    "bouguer": "bouguer bouger boug буге",
    "bouguer anomaly": "ba sba gba scba",
    "bouguer anomaly complete": "cba cgba cscba",
    "complete": "complete completa complète полная",
    "isostatic": "isostatic isostasy",
    "iso": "iso",
    "free-air": "freeair fa fair disturbance faye фая freiluft",
    "free-air anomaly": "faa gfaa efaa fag",
    "free": "free libre livre",
    "air": "air aire ar",
    "magnetic": "magnetic mag magn magnetometer tmi tmf tf mtf btotal btot магнитное magnetico magnético magnétique",
    "magnetic anomaly": "tma tfa rmi rmf δt deltat",
    "total": "total tot",
    "field": "field",
    "value": "value data значение",
    "anomaly": "anomaly anomalies anom anomalia anomalía anomalie residual аномалия",
    "res": "res resid",
    "observed": "observed obs observation",
    "absolute": "absolute abs",
    "reading": "reading rdg",
    "relative": "relative rel",
    "meter": "meter gravimeter",
    "meter reading": "dial",
    # What was done to it
    "raw": "raw bru bruto uncomp uncmp uncompensated uncorrected uncorr uncor unlevelled unleveled",
    "compensated": "compensated comp cmp com",
    "lag": "lag lagged",
    "corrected": "corrected removed subtracted reduced corrigido corregido corregida",
    "corr": "corr cor",  # either "corrected" or "correction"
    "diurnal corrected": "dc",
    "levelled": "levelled leveled lev lvl levl lvld niv",
    "levelled micro": "microlevel mlev mic ml",
    "micro": "micro",
    "final": "final fin",
    "without": "without",
    "other": "tie awags average avg mean filtered filt simple spherical cap top bottom survey standard of in",
    "transformed": "rtp rte regional",
    "modelled": "calc calculated computed pred predicted model modelled modeled synthetic effect",
    # What is not the measurement
    "correction": "correction corrn corrección correccion correção поправка fac gfac efac bc gbc scbc dicorr "
    "slab plate bullard etc closure",
    "terrain tc": "tc ttc",
    "diurnal": "diurnal diurn diur",
    "igrf": "igrf dgrf wmm",
    "side": "tide tidal drift eotvos eot atmospheric atm curvature inner outer",
    "base": "base basestation",
    "reference": "ref reference theoretical theor theo tgrav",
    "normal": "normal",
    "main": "main core",
    "difference": "diff difference",
    "gradient": "gradient grad derivative deriv vd dx dy dz hg vg analytic",
    "component": "vert vertical horiz horizontal component bx by bz gx gy fx fy fz",
    "tilt": "tilt",
    "motion": "accel acceleration accelerometer gyro gyroscope imu vel velocity speed pitch roll yaw heading "
    "bearing azimuth course compass flux fluxgate cross beam turbulence",
    "angle": "declination declin inclination inclin variation angle",
    "property": "susceptibility susc magnetization magnetisation temp temperature pressure voltage battery "
    "thickness wavelength",
    "density": "density dens",
    "quality": "quality qual qualco qc qf flag valid lock deadzone status signal sq snr fix sat satellite "
    "hdop vdop pdop dop type method code source serial sn datum units count duration dur scale factor",
    "error": "sigma σ stdev stddev err error uncertainty uncertainties unc accuracy deviation "
    "погрешность ошибка ско",
    "spread": "sd std dev acc noise",  # an error only at either end of a name
    # Bookkeeping
    "line": "line profile traverse transect linha linea línea ligne linie perfil profil профиль маршрут линия",
    "station": "station stn sta site point пункт пикет estacion estación estação",
    "picket": "picket",
    "label": "id no nr num number name",
    "counter": "index fid fiducial row counter record",
    "date": "date yyyymmdd yymmdd ddmmyy ymd fecha дата",
    "time": "time gtime hora heure zeit uhrzeit время",
    "time stamp": "timestamp",
    "utc": "utc gmt",
    "clock": "hh hhmmss",
    "calendar": "year month day doy",
    "decimal": "dec decimal",
    "office": "processing processed updated created modified entry",
    # Units, which `units.label` has read already
    "unit": "m km ft feet metre meters deg degree dd gu ugal um s mm ss sec second min minute",
    "unit mgal": "mgal",
    "unit nt": "nt",
}
WORDS = {word: tuple(meant.split()) for meant, words in _SPELLINGS.items() for word in words.split()}
# Short words turn up inside others by chance, so only these are looked for in a name without separators.
_GLUED = {word for word in WORDS if len(word) > 2} - {"sta", "sea", "air", "fair", "dop"}
_GLUED |= {
    "ht",
    "dc",
    "tc",
    "no",
    "id",
    "ba",
    "fa",
    "gu",
    "nt",
    "ft",
    "ps",
    "qf",
    "sn",
    "of",
    "sd",
    "tf",
    "ml",
}
# These rule a column out, so they count even where the rest of the word is not known, as in "FLUXB".
_TELLING = ("flux", "compass", "gyro", "accel", "diurn", "igrf", "radar")
_TAKE_A_LETTER = {"map", "gps", "ellipsoid", "sea"}  # as in "utme" and "hell", but not "late" or "halt"
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")

# A datum's name as it is written, then the EPSG code of its longitudes and latitudes.
DATUMS = {
    "gda94": 4283,
    "gda1994": 4283,
    "gda2020": 7844,
    "agd66": 4202,
    "agd84": 4203,
    "nad27": 4267,
    "nad1927": 4267,
    "nad83": 4269,
    "nad1983": 4269,
    "etrs89": 4258,
    "euref89": 4258,
    "ed50": 4230,
    "osgb36": 4277,
    "osgb1936": 4277,
    "sirgas95": 4170,
    "sirgas": 4674,
    "sad69": 4618,
    "nzgd49": 4272,
    "nzgd2000": 4167,
    "sweref99": 4619,
    "jgd2000": 4612,
    "jgd2011": 6668,
    "cgcs2000": 4490,
    "pulkovo42": 4284,
    "pulkovo1942": 4284,
    "wgs72": 4322,
    "wgs84": 4326,
    "wgs1984": 4326,
}


def parts(name: str) -> list[str]:
    """The runs of letters and of digits in a name, with their case."""
    return _PARTS.findall(unicodedata.normalize("NFKC", name))


@functools.lru_cache(maxsize=4096)
def meanings(name: str) -> tuple[str, ...]:
    """What the words of a name mean, in their order."""
    name = re.sub(r"(?i)(?<![a-z])f[\W_]a(?![a-z])", "fa", name)  # "F.A. anomaly"
    return tuple(meaning for part in parts(name) for meaning in _part(part))


def _part(part: str) -> tuple[str, ...]:
    if part.isdigit():
        return (NUMERAL,)
    if found := _word(part.casefold()):
        return found
    humps = _HUMP.split(part)
    if humps[1:] and all(found_apart := [_word(hump.casefold()) for hump in humps]):
        return sum(found_apart, ())
    if found := _unglued(part.casefold()):
        return found
    if not humps[1:]:
        return (*(m for stem in _TELLING if stem in part.casefold() for m in WORDS[stem]), UNKNOWN)
    return tuple(meaning for hump in humps for meaning in _part(hump))


def _word(word: str) -> tuple[str, ...]:
    """The meanings of one word or its plural; none if it is not listed."""
    return WORDS.get(word) or (WORDS.get(word[:-1], ()) if len(word) > 3 and word[-1] == "s" else ())


def _unglued(text: str) -> tuple[str, ...]:
    """The meanings of "gpslon" or "fluxx". Every letter must belong to a word, so "salt" holds no "alt"."""
    if len(text) > 40:
        return ()
    if found := _fewest_words(text):
        return found
    for letter, rest in ((text[-1], text[:-1]), (text[0], text[1:])):
        found = _fewest_words(rest) if letter in "xyzenh" else ()
        if found and (letter in "xyz" or _TAKE_A_LETTER.issuperset(found)):
            return (*found, letter)
    return ()


def _fewest_words(text: str) -> tuple[str, ...]:
    best: dict[int, list[str]] = {0: []}  # the shortest list of words that spells the text up to each place
    for start in range(len(text)):
        if start in best:
            for end in range(start + 2, len(text) + 1):
                if text[start:end] in _GLUED and (end not in best or len(best[start]) + 1 < len(best[end])):
                    best[end] = [*best[start], text[start:end]]
    words = best.get(len(text)) or (best.get(len(text) - 1, []) if text.endswith("s") else [])
    return tuple(meaning for word in words for meaning in WORDS[word])
