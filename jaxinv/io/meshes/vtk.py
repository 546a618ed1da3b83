"""Models as VTK rectilinear grids, for ParaView and PyVista."""

import base64
from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

import numpy as np

from jaxinv.core.files import replacing
from jaxinv.core.types import PathLike


def write_vtr(path: PathLike, edges: Sequence[np.ndarray], arrays: Mapping[str, np.ndarray]) -> None:
    """Write arrays along (upward, northing, easting) as cell data. The first is the one that a viewer shows."""
    extent = " ".join(f"0 {len(axis) - 1}" for axis in edges)
    root = ElementTree.Element(
        "VTKFile", type="RectilinearGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    grid = ElementTree.SubElement(root, "RectilinearGrid", WholeExtent=extent)
    piece = ElementTree.SubElement(grid, "Piece", Extent=extent)
    _add(ElementTree.SubElement(piece, "CellData", Scalars=next(iter(arrays))), arrays)
    _add(ElementTree.SubElement(piece, "Coordinates"), dict(zip(("easting", "northing", "upward"), edges)))
    ElementTree.indent(root)
    with replacing(path) as new:
        ElementTree.ElementTree(root).write(new, encoding="utf-8", xml_declaration=True)


def _add(parent: ElementTree.Element, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        kind, dtype = ("UInt8", "u1") if array.dtype == bool else ("Float64", "<f8")
        content = array.astype(dtype).tobytes()
        element = ElementTree.SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
        element.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
