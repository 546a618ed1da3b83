"""Many small survey fits on a CPU, in a process for each core. One such fit cannot keep several cores busy."""

import collections
import contextlib
import importlib
import os
import pickle
import queue
import selectors
import subprocess
import sys
import threading
from collections.abc import Callable, Generator
from typing import Any

from jaxinv.batch._jobs import Job
from jaxinv.batch._store import Outcome, Settings, execute
from jaxinv.core.memory import memory_limit

_SMALL = 500_000  # bytes of input, which hold about as many stations as the dense solver takes
_JOBS = 12  # for each process, to repay its start
_MOST, _MEMORY = 16, 2e9  # processes, and the least bytes for each
# Libraries count the cores when they load. Ctrl-C reaches every process, but the batch ends them itself.
_START = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
cores, sys.path[:] = pickle.load(sys.stdin.buffer)
os.sched_setaffinity(0, cores)
from jaxinv.batch._side_by_side import serve
serve()
"""


def is_small(job: Job) -> bool:
    """Whether it is a fit of small files, on the batch's own device."""
    if job.command != "fit" or job.names_device:
        return False
    return sum(os.path.getsize(path) for path in filter(os.path.isfile, job.paths())) <= _SMALL


def shares(jobs: int) -> list[list[int]]:
    """The cores of each process for so many jobs. There are none where one process would do as well."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") and sys.executable else []
    count = int(min(len(cores), jobs // _JOBS, memory_limit() / _MEMORY, _MOST))
    return [cores[first::count] for first in range(count)] if count > 1 else []


def run(
    jobs: list[Job], settings: Settings, starting: Callable[[Job], None]
) -> Generator[Outcome, None, None]:
    """The outcomes of the jobs that succeed. The caller runs the others alone, with all the memory."""
    waiting, cores = collections.deque(jobs), shares(len(jobs))
    with contextlib.ExitStack() as stack:
        busy = stack.enter_context(selectors.DefaultSelector())

        def assign(process: Any) -> None:
            if waiting:
                starting(job := waiting.popleft())
                _send(process, (job, settings))
                busy.register(process.stdout, selectors.EVENT_READ, process)

        for own in cores:
            with contextlib.suppress(OSError):
                assign(_start(own, memory_limit() / len(cores), stack))
        while busy.get_map():
            for key, _ in busy.select():
                busy.unregister(key.fileobj)
                try:
                    outcome = pickle.load(key.data.stdout)
                except (EOFError, pickle.UnpicklingError):  # the process has died
                    continue
                assign(key.data)
                if outcome.status != "failed":
                    yield outcome


def _start(cores: list[int], memory: float, stack: contextlib.ExitStack) -> Any:
    """A process that `serve`s until the `stack` closes."""
    variables = {"JAXINV_KEEP_TRACES": "1", **os.environ, "JAXINV_MEMORY_GB": str(memory / 1e9)}
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    process = subprocess.Popen([sys.executable, "-P", "-c", _START], env=variables, **pipes)
    stack.enter_context(contextlib.suppress(BrokenPipeError))
    stack.enter_context(process)
    stack.callback(process.kill)
    _send(process, (cores, sys.path))
    return process


def _send(process: Any, message: Any) -> None:
    with contextlib.suppress(BrokenPipeError):  # reading its answer will show that it has died
        process.stdin.write(pickle.dumps(message))
        process.stdin.flush()


def serve() -> None:
    """Run the jobs that come on standard input. Its end means that the batch was killed, so this stops at once."""
    answers, tasks = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)  # so that nothing that a library prints gets among the answers

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    # The commands lie above this package, so they are loaded by name.
    with importlib.import_module("jaxinv.cli._process").short_lived(needs_dask=False):
        threading.Thread(target=listen, daemon=True).start()
        while True:
            answers.write(pickle.dumps(execute(*tasks.get())))
            answers.flush()
