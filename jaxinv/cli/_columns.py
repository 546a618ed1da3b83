"""Options that name the columns of a survey. Each defaults to None, which means "recognise it".

--encoding, --decimal, --sheet, --dummy and --unit are added to every command that reads a file.
"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def column(flag: str, text: str) -> Any:
    """The option that names a column, for use in ``Annotated[str | None, column(...)]``."""
    return typer.Option(flag, metavar="COLUMN", help=text)


East = Annotated[str | None, column("--east", "Easting or longitude, by name or by number from 1.")]
North = Annotated[str | None, column("--north", "Northing or latitude; 0m for a profile.")]
Up = Annotated[str | None, column("--up", "Height, positive up; or one height for all rows, as in 120m.")]
Value = Annotated[str | None, column("--value", "The measured field.")]
Sigma = Annotated[str | None, column("--sigma", "Standard error of each value, or none.")]
Line = Annotated[str | None, column("--line", "Flight line or profile, or none.")]
Crs = Annotated[
    str | None,
    typer.Option(
        "--crs", metavar="CRS", help="CRS of the coordinates, such as EPSG:32735; local for plain metres."
    ),
]
Kind = Annotated[
    Literal["gravity", "magnetic"] | None,
    typer.Option("--kind", help="What was measured, if the file does not tell."),
]
Datum = Annotated[
    str | None,
    typer.Option(
        "--datum", metavar="CRS", help="Of longitudes and latitudes, if not the map's: EPSG:4326 for GPS."
    ),
]
Date = Annotated[
    str | None,
    typer.Option(
        "--date", metavar="DATE|COLUMN", help="Of the survey, for the IGRF: 2019-05-21, or a column."
    ),
]
Time = Annotated[str | None, column("--time", "Time of each reading, for a base station or drift; or none.")]
Ground = Annotated[
    str | None, column("--ground", "The ground's height under an aircraft, for the slab; 200m; or none.")
]
Stations = Annotated[
    Path | None,
    typer.Option(
        "--stations", metavar="FILE", help="Positions of the stations that a gravimeter's file names."
    ),
]
Axes = Annotated[
    Literal["ned", "enu", "end", "neu"] | None,
    typer.Option(
        "--axes", help="Where x, y and z point in the names of gradients: ned is north, east, down."
    ),
]
