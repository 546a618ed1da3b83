"""Regular grids: netCDF, Surfer, ESRI ASCII and GeoTIFF."""
