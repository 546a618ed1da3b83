"""The memory that the program makes ready for a fit."""

import subprocess
import sys

import pytest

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
