"""Options that mean the same in every command."""

import logging
from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxinv import InputError

log = logging.getLogger("jaxinv")

Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")]
OutputFile = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="File to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Seed = Annotated[int, typer.Option("--seed", help="Seed of the random numbers.")]

QUANTITY_NAMES = (
    "field, d_east, d_north, d_up, horizontal_gradient, total_gradient, tilt; from gravity g_e, g_n, g_z, "
    "g_ee, g_nn, g_zz, g_en, g_ez, g_nz, g_uv, potential; from magnetics b_e, b_n, b_u, rtp, pseudo_gravity."
)
Quantities = Annotated[
    list[str] | None,
    typer.Option("--quantity", "-q", metavar="NAME", help=f"Repeatable: {QUANTITY_NAMES} [default: field]"),
]
Direction = Annotated[
    tuple[float, float] | None,
    typer.Option(
        "--direction", metavar="INC DEC", help="The Earth's field, in degrees. [default: the IGRF at --date]"
    ),
]
Magnetization = Annotated[
    tuple[float, float] | None,
    typer.Option(
        "--magnetization", metavar="INC DEC", help="That of the sources. [default: along the field]"
    ),
]
EstimateMagnetization = Annotated[
    bool, typer.Option("--estimate-magnetization", help="Find the sources' direction from the data.")
]


Format = Annotated[
    Literal["nc", "tif", "grd", "asc"],
    typer.Option(
        "--format", help="Of the grid: netCDF, or a GeoTIFF, Surfer or ESRI file for each quantity."
    ),
]


def names(quantities: list[str] | None) -> list[str]:
    """The names in a repeated --quantity, each of which may list several."""
    return list(dict.fromkeys(name.strip() for entry in quantities or ["field"] for name in entry.split(",")))


def check_magnetization(given: tuple[float, float] | None, estimate: bool) -> None:
    """Refuse a direction of the sources that is both given and to be estimated."""
    if given and estimate:
        raise InputError("Give either --magnetization or --estimate-magnetization, not both.")


def numbers(text: str | None, flag: str) -> list[float] | None:
    """The numbers in a list such as 200,1500."""
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}.") from None


def metres(text: str) -> typer.models.OptionInfo:
    """The option for a length, with `text` as its help."""
    return typer.Option(metavar="METRES", help=text)


SurveyFile = Annotated[Path, typer.Argument(help="The anomaly: a table, or a UBC observation file.")]
Inducing = Annotated[
    tuple[float, float, float] | None,
    typer.Option(
        metavar="NT INC DEC", help="The main field, for magnetic data. [default: a UBC file's, or the IGRF]"
    ),
]
Error = Annotated[
    float | None,
    typer.Option(help="Standard error of all values, in mGal, nT or Eötvös. Overrides the file's."),
]
Percent = Annotated[float, typer.Option(min=0, help="Add this percentage of each value to its error.")]
Clearance = Annotated[float, metres("Add this to the height of every station.")]
