"""Options that name the columns of a survey. Each defaults to None, which means "recognise it".

--encoding, --decimal, --sheet, --dummy and --unit are added to every command that reads a file.
"""

from typing import Annotated, Any, Literal

import typer


def column(flag: str, text: str) -> Any:
    """The option that names a column, for use in ``Annotated[str | None, column(...)]``."""
    return typer.Option(flag, metavar="COLUMN", help=text)


East = Annotated[str | None, column("--east", "Easting or longitude, by name or by number from 1.")]
North = Annotated[str | None, column("--north", "Northing or latitude.")]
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
