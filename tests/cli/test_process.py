"""The program as a process: its memory, and its signals."""

import subprocess
import sys

import pytest

import jaxinv
from jaxinv.cli._process import heap_needed

FILLED = """
import threading
from jaxinv.cli._process import short_lived
with short_lived(needs_dask=False, heap=200 << 20):
    blocks = [bytes([value]) * 1_000_000 for value in range(30)]
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
assert all(block.count(value) == len(block) for value, block in enumerate(blocks))
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def test_the_heap_follows_the_file_and_stays_small_beside_the_memory(tmp_path, monkeypatch):
    (path := tmp_path / "survey.csv").write_bytes(bytes(1_000_000))
    assert 5e6 < heap_needed(["fit", str(path)]) < 2e7
    for words in (["fit"], ["fit", "--help"], ["fit", "a\0b"], ["info", str(path)]):
        assert heap_needed(words) == 0
    monkeypatch.setenv("JAXINV_MEMORY_GB", "0.008")
    assert heap_needed(["fit", str(path)]) == 1e6
    monkeypatch.setenv("JAXINV_MEMORY_GB", "plenty")
    assert heap_needed(["fit", str(path)]) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has its heap made ready")
def test_making_the_heap_ready_changes_nothing_in_it_and_takes_no_more_than_was_asked():
    assert int(subprocess.check_output([sys.executable, "-c", FILLED])) < 260_000  # kB


INTERRUPTED = """
import gc, signal, sys, time
from jaxinv.cli import _device, main

class InImport:
    def find_spec(self, name, *_):
        if name == "jaxlib":
            try:
                signal.raise_signal(signal.SIGTERM)
            except KeyboardInterrupt:
                raise ImportError("as a compiled module would") from None

def in_garbage(request):
    gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(signal.SIGTERM)))
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)

if sys.argv[1] == "import":
    sys.meta_path.insert(0, InImport())
else:
    _device.choose = in_garbage
sys.exit(main(["fit", "none.csv", "-o", "out"]))
"""


@pytest.mark.parametrize("place", ["import", "garbage"])
def test_an_interrupt_is_not_lost_where_python_cannot_raise_it(place, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, place], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 130 and "Traceback" not in done.stderr


@pytest.mark.parametrize("limit", ["nan", "0", "-1", "4GB"])
def test_a_senseless_memory_limit_is_refused(monkeypatch, limit):
    monkeypatch.setenv("JAXINV_MEMORY_GB", limit)
    with pytest.raises(jaxinv.InputError, match="JAXINV_MEMORY_GB must be a number above zero"):
        jaxinv.memory_limit()
