"""Which format a file is in."""

from pathlib import Path

from jaxinv.io import text


def is_grid(path: Path) -> bool:
    return text.suffix(path) in (".nc", ".tif", ".tiff", ".grd", ".asc")
