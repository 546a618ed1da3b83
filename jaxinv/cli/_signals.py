"""Ctrl-C and SIGTERM stop a command cleanly, whenever they come."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def _handled_by(handler: Any, number: int) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before or signal.SIG_DFL)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM, with which a queueing system stops a job, acts as Ctrl-C does. And neither is lost.

    Python drops an interrupt that lands in a finalizer or in JAX's callback for garbage, so it is sent again.
    """
    usual = sys.unraisablehook

    def send_again(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            return usual(dropped)
        threading.Timer(0.02, _thread.interrupt_main, [signal.SIGTERM]).start()  # once this hook has returned

    sys.unraisablehook = send_again
    try:
        with _handled_by(signal.default_int_handler, signal.SIGTERM):
            yield
    finally:
        sys.unraisablehook = usual


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Both signals wait for the end of the block. While JAX's compiled modules load, one would abort the process."""
    received: list[int] = []
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.enter_context(_handled_by(lambda number, _: received.append(number), number))
        yield
    if received:
        signal.raise_signal(received[0])
