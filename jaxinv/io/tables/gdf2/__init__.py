"""ASEG-GDF2: a .dat file of records, described by a .dfn file."""

from jaxinv.io.tables.gdf2.records import partner, read_package, read_zipped

__all__ = ["partner", "read_package", "read_zipped"]
