"""Jobs on dask.distributed: a cluster of the user's, or worker processes on this machine."""

import collections
import contextlib
import itertools
import logging
import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from typing import Any

from jaxinv.batch._jobs import Job
from jaxinv.batch._store import Outcome, Settings, execute
from jaxinv.core.errors import InputError, log, optional

_LOOPBACK = "127.0.0.1"


def visible_gpus() -> list[str]:
    """The GPUs that workers may take, found without starting CUDA in this process."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in listed.replace(" ", "").split(",") if name and name != "-1"]
    try:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        return subprocess.run(query, capture_output=True, text=True, check=True, timeout=30).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []


def environments(workers: int, gpus: Sequence[str]) -> list[dict[str, str]]:
    """For each worker, the variables that give it one device."""
    if not gpus:
        return [{} for _ in range(workers)]
    shared = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} if workers > len(gpus) else {}
    return [{"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)], **shared} for number in range(workers)]


def dask_setup(worker: Any) -> None:
    """Run by dask in each worker that we start. Ctrl-C reaches them all, but the batch closes them itself."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int, device: str) -> Iterator[Any]:
    """A client of the scheduler at an address, or of `workers` new processes that listen on loopback only."""
    distributed = optional("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            # dask's own choices are one BLAS thread and a malloc that returns each array to the system.
            threads = os.environ.get("OPENBLAS_NUM_THREADS") or max(1, (os.cpu_count() or 1) // workers)
            before_spawn = {"distributed.nanny.pre-spawn-environ": {"OPENBLAS_NUM_THREADS": threads}}
            stack.enter_context(optional("dask", "cluster").config.set(before_spawn))
            local = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
            each = {**local, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
            gpus = [] if device == "cpu" else visible_gpus()
            options = [{**each, "env": env, "preload": [__name__]} for env in environments(workers, gpus)]
            nannies = {at: {"cls": distributed.Nanny, "options": own} for at, own in enumerate(options)}
            head = {"cls": distributed.Scheduler, "options": {**local, "port": 0}}
            cluster = distributed.SpecCluster(nannies, head, silence_logs=logging.CRITICAL)
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"No dask scheduler answers at {scheduler} ({error}).") from error
        if not client.nthreads():
            log.info("Waiting for a worker to join %s", client.scheduler.address)
        yield client


def run_on(client: Any, jobs: Sequence[Job], settings: Settings) -> Iterator[Outcome]:
    """Outcomes as they come. A dead worker's jobs move to another; one that kills workers fails alone."""
    distributed = optional("distributed", "cluster")
    suspects: list[Job] = []
    for queue, alone in ((jobs, False), (suspects, True)):
        waiting = collections.deque(queue)
        running: dict[Any, Job] = {}
        serial = itertools.count()
        while waiting or running:
            # A short queue keeps memory flat, and keeps few jobs on a worker that may die.
            room = 1 if alone else 2 * max(1, len(client.nthreads()))
            while waiting and len(running) < room:
                job = waiting.popleft()
                key = f"jaxinv-{settings.run}-{job.name}-{alone}-{next(serial)}"
                running[client.submit(_task, _Opaque(job, settings), key=key)] = job
            with client.as_current(), contextlib.suppress(TimeoutError):  # then look for new workers
                distributed.wait(list(running), timeout=5, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                job = running.pop(future)
                try:
                    yield future.result()
                except distributed.KilledWorker:
                    if alone:
                        yield Outcome(job, "failed", "It killed each worker; is memory short?")
                    else:  # dask blames all the jobs that a dead worker held
                        suspects.append(job)
                except Exception as error:
                    if client.status != "running" or future.cancelled():
                        raise InputError(
                            "The scheduler was lost. Run the same command again to resume."
                        ) from error
                    yield Outcome(job, "failed", f"The worker failed: {type(error).__name__}: {error}")


class _Opaque:
    """Hides a task's arguments from dask, which would search them for keys and rebuild their dataclasses."""

    def __init__(self, job: Job, settings: Settings) -> None:
        self.job, self.settings = job, settings


def _task(arguments: _Opaque) -> Outcome:
    return execute(arguments.job, arguments.settings)
