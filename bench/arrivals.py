"""First arrivals and reflections through ak135 and PREM, against ObsPy's TauP."""

import numpy as np

from bench._harness import data_folder, figure, speedup, timed
from jaxinv import traveltime
from jaxinv.io.seismic.earth import SpeedModel, read_speed_model

DISTANCES = np.linspace(1, 95, 4096)
EVERY = 32  # TauP takes one distance at a time, so it is timed on a sample


def taup_times(name: str, wave: str, source: float, distances: np.ndarray) -> np.ndarray:
    """The phases are built once for all distances, which `get_travel_times` would not do."""
    from obspy.taup import TauPyModel
    from obspy.taup.seismic_phase import SeismicPhase

    model = TauPyModel(name).model.depth_correct(source)
    phases = [SeismicPhase(phase, model) for phase in (wave, wave.lower())]
    return np.array([min(ray.time for phase in phases for ray in phase.calc_time(d)) for d in distances])


def reflection_error(name: str, model: SpeedModel, phase: str, source: float, receiver: float) -> float:
    """The greatest difference from TauP of a reflection from the core or the Moho. NaN if we miss a ray."""
    from obspy.taup import TauPyModel

    taup, moho = TauPyModel(name), "m" in phase
    distances = np.linspace(0, 3 if moho else 90, 31)
    ends = {"source_depth": source, "receiver_depth": receiver}
    found = traveltime.arrivals(model, distances, reflections=True, count=32, **ends)
    interface = taup.model.moho_depth if moho else taup.model.cmb_depth
    own = (found.kind == traveltime.Kind.REFLECTED) & (found.turning_depth == interface)
    ours = np.fmin.reduce(np.where(own, found.time, np.nan), axis=1)
    rays = (taup.get_travel_times(source, d, [phase], receiver_depth_in_km=receiver) for d in distances)
    return np.max([abs(time - theirs[0].time) for time, theirs in zip(ours, rays) if theirs])


def main() -> None:
    for file in "ak135.tvel", "prem.nd":
        name, errors = file.partition(".")[0], []
        for wave, source in ("P", 0.0), ("S", 0.0), ("P", 100.0), ("S", 100.0):
            model = read_speed_model(data_folder() / "earth-models" / file, wave=wave)
            first = not errors
            every = EVERY if first else 4 * EVERY

            def arrivals(model=model, source=source):
                options = {"radius": model.radius, "source_depth": source}
                return traveltime.arrivals(model.depth, model.velocity, DISTANCES, **options).time

            ours = timed(arrivals, repeats=3 * first)
            peer = timed(lambda ray=(name, wave, source, DISTANCES[::every]): taup_times(*ray), int(first))
            errors.append(np.abs(ours.result[::every] - peer.result).max())
            if first:
                whole = peer._replace(seconds=peer.seconds * every)
                speedup(f"{name}, 4,096 P arrivals: times faster than TauP", ours, whole, at_least=100)
        figure(f"{name}, P and S: greatest difference from TauP, s", max(errors), at_most=0.02)
        for phase, deep in ("PcP", 600.0), ("ScS", 600.0), ("PvmP", 12.0):
            model = read_speed_model(data_folder() / "earth-models" / file, wave=phase[0])
            error = np.max(
                [reflection_error(name, model, phase, *ends) for ends in ((0.0, 0.0), (deep, 5.0))]
            )
            figure(f"{name}, {phase}: greatest difference from TauP, s", error, at_most=0.02)


if __name__ == "__main__":
    main()
