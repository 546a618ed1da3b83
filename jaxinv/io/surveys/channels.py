"""The measured columns of a survey: the value, its error, and gravity gradients."""

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.surveys import roles
from jaxinv.io.surveys.questions import Questions
from jaxinv.io.surveys.roles import cite
from jaxinv.io.tables.table import ERROR_WORDS, Table

UNITS = {"gravity": "mGal", "magnetic": "nT"}
AXES = ("ned", "enu", "end", "neu")
"""The directions of x, y and z in the names of gradients: north, east, down and so on."""


def find_channels(
    questions: Questions,
    taken: dict[str, int],
    given: dict[str, str | None],
    kind: str | None,
    axes: str | None,
) -> dict[str, int]:
    """Add the value, its error, the line, the station's name and the gradients to the coordinate columns."""
    table, columns = questions.table, dict(taken)
    for role, name in given.items():
        if name is not None and (role == "value" or name.lower() != "none"):
            index = table.index(name, f"--{role}")
            if role != "line" and (twin := next((key for key, at in columns.items() if at == index), None)):
                raise InputError(f"{cite(table, index)} cannot be both {twin} and {role}.")
            columns[role] = index

    def free() -> list[int]:
        return [at for at in range(len(table.names)) if at not in columns.values()]

    def choose(role: str, found: list[int], what: str) -> None:
        if (index := questions.choose(found, what, role, optional=role != "value")) is not None:
            columns[role] = index

    gradients, unclear = roles.gradients(table)
    for at in list(unclear):
        if signed := component(table, at, axes):
            gradients.setdefault(signed[0], []).append(at)
            unclear.remove(at)
    if given["line"] is None:
        choose("line", roles.named(table, "line"), "line")
    if "value" not in columns:
        values = roles.values(table, free(), kind) or roles.values(table, free(), None)
        values = values or gradients.get("g_zz") or next(iter(gradients.values()), unclear[:1])
        if (
            values[1:]
            and not component(table, values[0], axes)
            and len(usual := roles.usual(table, values)) == 1
        ):
            others = table.listing(at for at in values if at not in usual)
            warn(
                f"{cite(table, usual[0])} is taken as the value, and not {others}. See {argument('--value')}."
            )
            values = usual
        if not values and len(values := roles.leftovers(table, free()) or _last(table, free())) == 1:
            warn(f"{cite(table, values[0])}, the only column left, is taken as the value.")
        if not values:
            questions.lacks(
                "measured value", "value", "COLUMN" if table.has_header else str(min(len(table.names), 4))
            )
        choose("value", values, "measured value")
    if "value" not in columns:
        return columns
    if given["sigma"] is None:
        choose("sigma", roles.sigmas(table, free(), columns["value"]), "standard error")
    if names := [at for at in roles.named(table, "station") if at in free()]:
        columns["station"] = names[0]
    if axes != "none":
        if measured := component(table, columns["value"], axes):
            gradients.pop(measured[0], None)  # its other versions are no further data
        columns |= _gradient_columns(table, gradients, columns["value"])
    if unclear and (columns["value"] in unclear or axes != "none"):
        message = (
            f"x and y in {table.listing(unclear)} may point east or north, and z up or down. Say which with "
            f"{argument('gradients', 'ned', flag='--axes ned')} (x north, y east, z down), enu, end or neu"
        )
        if roles.gradient(table, columns["value"]) and axes != "none" or columns["value"] in unclear:
            questions.ask(f"{message}.", **{argument("gradients", flag="axes"): "ned"})
        elif roles.kind(table, columns["value"]) != "magnetic":
            warn(f"{table.name}: {message}; until then they are not read.")
    return columns


def _last(table: Table, free: list[int]) -> list[int]:
    """The one column of numbers that has no role, whatever its name."""
    known = ("station", "line", "date", "time", "up", "ground", "clearance", "east", "north", "distance")
    left = set(free).difference(*(roles.named(table, role) for role in known))
    left = {at for at in left if table.is_numeric(at) and not ERROR_WORDS & set(table.labels[at].words)}
    return list(left) if len(left) == 1 and table.has_header else []


def _gradient_columns(table: Table, gradients: dict[str, list[int]], value: int) -> dict[str, int]:
    """One column for each further component. Of several versions, the one whose name is most like the value's."""
    chosen, own = {}, set(units.words(table.names[value]))
    for name, found in gradients.items():
        likeness = [len(own & set(units.words(table.names[at]))) for at in found]
        best = [at for at, score in zip(found, likeness) if score == max(likeness)]
        if len(best) == 1:
            chosen[name] = best[0]
        else:
            warn(
                f"{table.name}: {name} could be any of {table.listing(best)}, so it is not read. Keep one of them."
            )
    return chosen


def component(table: Table, index: int, axes: str | None) -> tuple[str, float] | None:
    """The name of a gradient column with e, n and z (down), and the sign that brings it there."""
    if (name := roles.gradient(table, index)) is None:
        return None
    if axes not in AXES:
        return None if {"x", "y"} & set(name) else (name, 1.0)
    assert axes is not None
    if name == "g_uv":  # which is (Gxx - Gyy) / 2
        return name, 1.0 if axes[0] == "n" else -1.0
    pair = "".join(sorted(name[2:].replace("x", axes[0]).replace("y", axes[1])))
    flipped = axes[2] == "u" and pair.count("z") == 1
    return f"g_{pair}", -1.0 if flipped else 1.0


def turned(gradients: dict[str, np.ndarray], degrees: float) -> dict[str, np.ndarray]:
    """The same gradients along axes that are turned clockwise. Those that lack their partner stay as they are."""
    result, turn = dict(gradients), np.exp(1j * np.radians(degrees))
    if {"g_ez", "g_nz"} <= gradients.keys():
        pair = (gradients["g_ez"] + 1j * gradients["g_nz"]) * turn
        result |= {"g_ez": pair.real, "g_nz": pair.imag}
    diagonal = {name: gradients[name] for name in ("g_ee", "g_nn", "g_zz") if name in gradients}
    if len(diagonal) == 2:  # the three sum to zero
        diagonal[next(iter({"g_ee", "g_nn", "g_zz"} - diagonal.keys()))] = -sum(diagonal.values())  # type: ignore
    curvature = (diagonal["g_nn"] - diagonal["g_ee"]) / 2 if len(diagonal) == 3 else gradients.get("g_uv")
    if curvature is not None and "g_en" in gradients:
        pair = (-curvature + 1j * gradients["g_en"]) * turn**2
        change = -pair.real - curvature
        result["g_en"] = pair.imag
        for name, sign in (("g_uv", 1), ("g_nn", 1), ("g_ee", -1)):
            if name in gradients:
                result[name] = gradients[name] + sign * change
    # A reading whose partner is missing cannot be turned.
    return {name: np.where(np.isnan(values), gradients[name], values) for name, values in result.items()}


def kind_of(
    table: Table, index: int, given: str | None, values: np.ndarray, component: str | None
) -> str | None:
    """Whether the value column is gravity or magnetic; None if nothing tells."""
    stated = roles.dimension(table, index)
    if stated == "gradient" and not component:
        raise InputError(f"{cite(table, index)} is a gradient. Head it g_zz, g_ez and so on.")
    option = argument("kind", given, flag="--kind magnetic or --inducing" if given == "magnetic" else None)
    if given and stated in UNITS and stated != given:
        raise InputError(f"{cite(table, index)} is in {table.unit(index)}, but {option} was given.")
    if component and given == "magnetic":
        raise InputError(f"{cite(table, index)} is a gradient of gravity, but {option} was given.")
    named = "gravity" if component else roles.kind(table, index)
    if given and named and named != given and stated != given:
        warn(
            f"{cite(table, index)} is named like {named} data, but is read as {given}, since {option} was given."
        )
    return given or named or ("gravity" if is_absolute(values, 1.0) or is_absolute(values, 0.1) else None)


def is_absolute(values: np.ndarray, factor: float) -> bool:
    """Whether nearly all values, times `factor`, are the Earth's whole gravity in mGal."""
    inside = np.count_nonzero((values > 970_000 / factor) & (values < 990_000 / factor))
    return bool(inside > 0.95 * np.count_nonzero(np.isfinite(values)))


def factor_of(table: Table, index: int, unit: str | None, values: np.ndarray, notes: list[str]) -> float:
    """What turns the value column into `unit`."""
    name = table.names[index]
    factor = 1.0 if unit is None else table.factor(index, unit)
    if factor != 1.0:
        notes.append(f"{name!r} was converted from {table.unit(index)} to {unit}.")
    elif unit == "mGal" and not roles.dimension(table, index):
        for other in filter(None, map(units.unit, ("µm/s²", "µGal", "Gal", "m/s²"))):
            if is_absolute(values, other.factor):
                hint = f"See {text.unit_hint('COLUMN')}."
                warn(f"{table.name}: by its size {name!r} is absolute gravity in {other.symbol}. {hint}")
                return other.factor
    return factor


def read_sigma(
    table: Table, columns: dict[str, int], unit: str | None, factor: float, used: np.ndarray
) -> np.ndarray | None:
    """Standard errors in `unit`. A column that states no unit shares that of the values."""
    if "sigma" not in columns:
        return None
    index = columns["sigma"]
    if "%" in table.names[index] or "%" in table.labels[index].stated:
        raise InputError(f"{cite(table, index)} is a percentage. Give errors in the values' unit.")
    errors = table.numbers(index, unit) if roles.dimension(table, index) else table.numbers(index) * factor
    if not (errors[used] > 0).any() and not (errors[used] < 0).any():
        warn(f"{cite(table, index)} holds only zeros or dummies, so it is not used.")
        del columns["sigma"]
        return None
    if (wrong := np.flatnonzero((errors <= 0) & used)).size:
        raise InputError(
            f"{table.name}, row {table.rows[wrong[0]]}, column {table.names[index]!r}: a standard error must "
            f"be positive, not {errors[wrong[0]]:g}. Correct it, or pass {argument('sigma', 'none')}."
        )
    return errors
