"""Write the travel-time samples: a crust with a slow zone, its first arrivals, a refraction line and check shots."""

from pathlib import Path

import numpy as np

from jaxinv import traveltime

HERE = Path(__file__).parent
DEPTH = [0, 10, 13, 22, 22, 35, 35, 100]
SPEED = [5.0, 6.0, 5.0, 5.2, 6.2, 7.0, 7.8, 9.0]


def main() -> None:
    rng = np.random.default_rng(0)
    rows = "".join(f"{z},{v}\n" for z, v in zip(DEPTH, SPEED))
    (HERE / "crust.csv").write_text("depth_km,vp_km_s\n" + rows)

    x = np.arange(2.0, 402, 2)
    t = traveltime.arrivals(DEPTH, SPEED, x).time + rng.normal(0, 0.02, x.size)
    rows = "".join(f"{a:g},{b:.2f},0.02\n" for a, b in zip(x, t) if np.isfinite(b))
    (HERE / "crust_picks.csv").write_text("distance_km,time_s,sigma_s\n" + rows)

    # 600 m/s over 2,400 m/s. The interface is 6 m down at x = 0 and dips at 3 degrees.
    sensors = np.arange(0.0, 97, 4)
    dip, critical = np.radians(3), np.arcsin(600 / 2400)
    normal = (6 + sensors * np.tan(dip)) * np.cos(dip)
    picks = []
    for s in 0, 12, 24:
        offset = np.abs(sensors - sensors[s])
        head = offset * np.cos(dip) / 2400 + (normal[s] + normal) * np.cos(critical) / 600
        times = np.minimum(offset / 600, head) + rng.normal(0, 3e-4, sensors.size)
        picks += [f"{s + 1} {g + 1} {time:.5f}" for g, time in enumerate(times) if g != s]
    points = [f"{x:g} 0" for x in sensors]
    lines = [f"{len(points)} # sensors", "#x y", *points, f"{len(picks)} # picks", "#s g t", *picks]
    (HERE / "line.sgt").write_text("\n".join(lines) + "\n")

    # Compacting sediments, a fast bed and the slow shale under it, shot from 120 m beside the well.
    well = [0, 900, 900, 1250, 1250, 1700, 1700, 2500], [1700, 2600, 3900, 4000, 2900, 3100, 3600, 4200]
    z = np.arange(200.0, 2401, 25)
    noise = np.random.default_rng(1).normal(0, 0.5, z.size)
    t = 1e3 * traveltime.arrivals(*well, 120, receiver_depth=z).time + noise
    rows = "".join(f"{a:g},{b:.1f},120,0.5\n" for a, b in zip(z, t))
    (HERE / "checkshots.csv").write_text("depth_m,time_ms,offset_m,sigma_ms\n" + rows)


if __name__ == "__main__":
    main()
