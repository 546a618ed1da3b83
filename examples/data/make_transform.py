"""Write anomaly.asc: the total-field anomaly of three prisms at inclination 55° and declination 10°."""

from pathlib import Path

import numpy as np
import xarray as xr

from jaxinv.bodies import magnetize, prism_magnetic
from jaxinv.io.grids.grid import write_grid


def main():
    east, north = np.arange(64) * 100.0, np.arange(56) * 100.0
    prisms = [
        [1500, 2500, 1500, 2300, -900, -350],
        [3800, 4100, 1800, 4000, -800, -300],
        [2000, 2600, 3400, 4000, -1200, -500],
    ]
    magnetization = magnetize([0.03, 0.04, 0.06], inducing=(50_000, 55, 10))
    field = prism_magnetic(
        (*np.meshgrid(east, north), 0.0), prisms, magnetization, field="total", direction=(55, 10)
    )
    field += np.random.default_rng(0).normal(0, 1, field.shape)
    field[6:11, 50:57] = np.nan
    grid = xr.DataArray(field.round(1), {"northing": north, "easting": east}, ("northing", "easting"))
    write_grid(Path(__file__).with_name("anomaly.asc"), grid)


if __name__ == "__main__":
    main()
