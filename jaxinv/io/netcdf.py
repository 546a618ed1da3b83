"""netCDF files, and results stored in them."""

import contextlib
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.files import replacing
from jaxinv.core.types import PathLike
from jaxinv.io.text import require_file

if TYPE_CHECKING:
    import xarray as xr


def has_endless_heap(data: bytes) -> bool:
    """Whether a global heap of HDF5 has an entry of no length, on which that library would loop for ever."""
    for heap in re.finditer(b"GCOL\x01", data) if data.startswith(b"\x89HDF") else ():
        at = heap.start() + 16
        end = min(len(data), heap.start() + int.from_bytes(data[at - 8 : at], "little"))
        while at + 16 <= end:
            number, size = struct.unpack_from("<H6xQ", data, at)
            if not number and not size:
                return True
            at += 16 + size + -size % 8 if number else size  # entry 0 is the free space, with its header
    return False


def write_netcdf(path: PathLike, dataset: "xr.Dataset") -> None:
    """Write a Dataset as netCDF-4.

    Args:
        path: The file. An older one is replaced only by a whole one.
        dataset: Its coordinates get no fill value, as CF asks.
    """
    for name in dataset.coords:
        dataset[name].encoding.setdefault("_FillValue", None)
    try:
        with replacing(path) as partial:
            dataset.to_netcdf(partial, engine="netcdf4")
    except (RuntimeError, PermissionError) as error:  # the netCDF library's words for a failed write
        raise OSError(
            f"Could not write {Path(path).name}. Is the disk full? Earlier outputs are unchanged."
        ) from error


def save_result(path: PathLike, dataset: "xr.Dataset", kind: str, version: int) -> None:
    """Store a result, marked with its kind and format version. An older file is replaced only by a whole one."""
    marks = {"format": f"jaxinv {kind}", "format_version": version, "crc32": _checksum(dataset)}
    write_netcdf(path, dataset.assign_attrs(marks))


def _checksum(dataset: "xr.Dataset") -> str:
    """Of the numbers and the details. netCDF itself would read damaged numbers without a word."""
    total = zlib.crc32(dataset.attrs.get("details", "").encode())
    for name in sorted(map(str, dataset.variables)):
        if (values := dataset[name].values).dtype.kind in "biuf":
            total = zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data, total)
    return f"{total:08x}"


@contextlib.contextmanager
def open_result(path: PathLike, kind: str, version: int, *, unmarked: bool = False) -> Iterator["xr.Dataset"]:
    """Yield what `save_result` stored, in memory. Any error in decoding it becomes one that names the file.

    Args:
        path: The file, or a folder of results that holds it as model.nc or as its one netCDF file.
        kind: What it must hold.
        version: The newest format version that can be read.
        unmarked: Accept a file that has a version but does not state its kind.
    """
    import netCDF4
    import xarray as xr

    if (path := Path(path)).is_dir():
        path = inside[0] if len(inside := list(path.glob("*.nc"))) == 1 else path / "model.nc"
    require_file(path)
    data = path.read_bytes()
    try:
        if not data.startswith((b"\x89HDF", b"CDF")):
            raise InputError(f"This is not a netCDF file, so it holds no jaxinv {kind}.")
        if has_endless_heap(data):
            raise InputError("It is damaged.")
        with xr.open_dataset(xr.backends.NetCDF4DataStore(netCDF4.Dataset("result", memory=data))) as dataset:
            dataset.load()
        if (found := dataset.attrs.get("format", f"jaxinv {kind}")) != f"jaxinv {kind}":
            raise InputError(f"This is not a jaxinv {kind}, but a {found}.")
        if "format_version" not in dataset.attrs or not (unmarked or "format" in dataset.attrs):
            raise InputError(f"This is not a jaxinv {kind}, as a command or the method save writes it.")
        if (stored := dataset.attrs["format_version"]) > version:
            raise InputError(f"Its format version {stored} is newer than {version}. Upgrade jaxinv.")
        if "crc32" in dataset.attrs and dataset.attrs.pop("crc32") != _checksum(dataset):
            raise InputError("It is damaged or was changed: its numbers do not match its checksum.")
        yield dataset
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # the netCDF library raises many kinds on damaged bytes
        raise InputError(f"{path} is damaged or cut off ({str(error)[:120]}).") from error
