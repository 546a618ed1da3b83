"""Writes survey.csv, points.csv and model.nc: a small generated gravity survey, and its fit."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxinv import fields, io
from jaxinv.bodies import prism_gravity

HERE = Path(__file__).parent

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 10_000, (2, 200)).round()
    up = (400 + 150 * np.sin(east / 1700) * np.cos(north / 2300)).round(1)
    prisms = [[2500, 4500, 4000, 7500, -2200, -700], [6000, 7500, 2000, 3500, -1800, -600]]
    gravity = prism_gravity((east, north, up), prisms, [300, -250]) + rng.normal(0, 0.03, east.size)
    survey = {"easting_m": east, "northing_m": north, "height_m": up, "gravity_mgal": gravity.round(3)}
    pd.DataFrame(survey).to_csv(HERE / "survey.csv", index=False)
    points = {"easting_m": np.arange(1000, 9001, 1000), "northing_m": 5000, "height_m": 600}
    pd.DataFrame(points).to_csv(HERE / "points.csv", index=False)
    fields.fit(io.read_survey(HERE / "survey.csv")).save(HERE / "model.nc")
