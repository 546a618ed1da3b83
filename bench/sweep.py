"""8 depths by 32 dampings on 3,000 stations, beside a loop over Harmonica's equivalent sources.

Every setting costs Harmonica the same, so 8 of them are timed. With --full, all 256 are, which takes minutes.
"""

import argparse
import itertools
import tempfile
import warnings

import numpy as np

from bench._harness import Timing, figure, speedup, timed
from jaxinv import batch, fields, io
from jaxinv.fields.validation import withhold


def main(full=False):
    import harmonica

    made = fields.synthetic_survey(3000, 0)
    coordinates, values = np.array(made.coordinates), made.values
    with tempfile.TemporaryDirectory() as folder:
        io.write_csv(
            f"{folder}/a.csv", dict(zip(("easting", "northing", "height", "gravity"), [*coordinates, values]))
        )
        survey = io.read_survey(f"{folder}/a.csv")
    held = withhold(values.size, None, 0)
    depths, dampings = np.geomspace(500, 20e3, 8), np.geomspace(1e-6, 1, 32)
    ours = timed(lambda: batch.sweep_survey(survey, depth=depths, damping=dampings).dataset, repeats=1)

    def score(depth, damping):
        model = harmonica.EquivalentSources(depth=depth, damping=damping)
        with warnings.catch_warnings(action="ignore"):
            model.fit(tuple(coordinates[:, ~held]), values[~held])
        return np.sqrt(np.mean((model.predict(tuple(coordinates[:, held])) - values[held]) ** 2))

    settings = list(itertools.product(depths, dampings) if full else zip(depths, dampings[::4]))
    score(depths[0], 1.0)
    sample = timed(lambda: [score(*setting) for setting in settings], repeats=0)
    peer = Timing(sample.seconds * depths.size * dampings.size / len(settings), 0.0, None)
    name = f"8 depths by 32 dampings, 3,000 stations, over Harmonica ({len(settings)} settings timed)"
    speedup(name, ours, peer, at_least=30)

    errors = []
    for at, damping in [(7, 0), (3, 15), (5, 31)]:
        parameters = fields.Parameters([depths[at]], [[1.0, 0.0]], dampings[damping] ** 0.5)
        model = fields.fit(coordinates[:, ~held], values[~held], parameters=parameters, lines=False)
        direct = np.sqrt(np.mean((model.predict(coordinates[:, held]) - values[held]) ** 2))
        errors.append(abs(ours.result["withheld_rms"].values[at, damping] / direct - 1))
    figure("  largest relative difference from separate fits", max(errors), at_most=1e-4)
    figure("  points that failed", int((ours.result["status"] != 0).sum()), at_most=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="time Harmonica at every setting")
    main(parser.parse_args().full)
