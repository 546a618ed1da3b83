"""Write photometer.csv: twenty days of synthetic spectra, with a plume of smoke and then one of dust."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxinv.aerosol import Distribution, optical_depth


def main():
    rng = np.random.default_rng(0)
    day = (np.arange(20)[:, None] + np.array([9, 11, 13, 15]) / 24).ravel()
    smoke, dust = np.exp(-(((day - 6) / 2) ** 2)), np.exp(-(((day - 14) / 1.5) ** 2))
    radius = np.geomspace(0.05, 15, 60)
    volume = 0.0
    for amount, median, sigma in [
        (0.02 + 0.1 * smoke, 0.075 + 0.02 * smoke, 1.55),
        (0.03 + 0.25 * dust, 0.75 - 0.15 * dust, 1.9),
    ]:
        mode = Distribution.lognormal(median[:, None], sigma)
        volume = volume + amount[:, None] * mode.density(radius, "dV/dlnr") / mode.volume
    nanometres = np.array([340, 380, 440, 500, 675, 870, 1020, 1640])
    depth = optical_depth(radius, volume, nanometres / 1000, 1.48 + 0.01j)
    depth += rng.normal(0, 0.005, depth.shape)
    depth[rng.random(depth.shape) < 0.04] = -999
    table = pd.DataFrame(depth, columns=[f"AOD_{value}nm" for value in nanometres])
    table.insert(0, "time", (pd.Timestamp("2024-08-01") + pd.to_timedelta(day, "D")).round("min"))
    table.to_csv(Path(__file__).with_name("photometer.csv"), index=False, float_format="%.4f")


if __name__ == "__main__":
    main()
