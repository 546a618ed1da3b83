"""Options that `jaxinv volume` and `jaxinv joint` share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jaxinv.cli._options import metres

MeshFile = Annotated[Path | None, Option(metavar="FILE", help="UBC mesh. By default, one is designed.")]
Topography = Annotated[
    str | None,
    Option(
        "--topography",
        "--topo",
        metavar="HEIGHT|FILE",
        help="The ground: a height, points (UBC or table) or a grid.",
    ),
]
Cell = Annotated[float | None, metres("Cell width of a designed mesh.")]
Depth = Annotated[float | None, metres("Depth of a designed mesh.")]
Vector = Annotated[
    bool, Option("--vector", help="Find the direction of magnetization too, for remanent sources.")
]
Misfit = Annotated[float, Option(help="The χ²/N to reach.")]
Operator = Annotated[Literal["auto", "stored", "matrix-free", "fft"], Option(help="How fields are computed.")]
MaxSteps = Annotated[int, Option(min=1, help="Limit on the steps for bounds or --compact.")]
NoErrors = Annotated[
    bool, Option("--no-errors", help="Leave out the error bars and the depth of investigation.")
]
