"""Timing, peak memory and one line of output for each figure."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float  # the best warm call
    compile: float  # what the first call took beyond that
    result: Any


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Call once cold and `repeats` times warm. With no repeats, the cold call is the figure."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    best = min(times[1:] or times)
    return Timing(best, max(times[0] - best, 0.0), result)


def figure(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None, note: str = ""
) -> None:
    """Print a measured figure beside its target."""
    bounds = [f"{sign} {bound:g}" for sign, bound in ((">=", at_least), ("<=", at_most)) if bound is not None]
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    verdict = ("met" if met else "MISSED") if bounds else ""
    print(f"| {name} | {value:.4g} | {', '.join(bounds)} | {verdict} | {note} |", flush=True)


def speedup(name: str, ours: Timing, peer: Timing, *, at_least: float | None = None) -> None:
    """Print how many times faster than the peer we are, with compile time apart."""
    note = f"jaxinv {ours.seconds:.3g} s + {ours.compile:.2g} s compile; peer {peer.seconds:.3g} s"
    figure(name, peer.seconds / ours.seconds, at_least=at_least, note=note)


def peak_gb() -> float:
    """Peak resident memory of this process so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def fresh(module: str, function: str, *arguments: Any) -> list[float]:
    """Call a function in a new process. Returns the numbers that it returns, then its peak memory in GB."""
    code = (
        f"from {module} import {function} as f; from bench._harness import peak_gb; "
        f"print(*(f(*{arguments!r}) or ()), peak_gb())"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def data_folder() -> Path:
    """The folder of real data."""
    if not os.environ.get("JAXINV_DATA"):
        sys.exit("Set JAXINV_DATA to the folder of real data (see docs/benchmarks.md).")
    return Path(os.environ["JAXINV_DATA"])
