"""Stored programs, and threads."""

import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv.core.errors import recording, warn
from jaxinv.core.programs import program
from jaxinv.core.threads import on_all_cores, together

TRACED = []


@pytest.fixture
def stored_in(monkeypatch):
    @contextlib.contextmanager
    def use(folder):
        monkeypatch.setattr("jaxinv.core.programs._folder", lambda: folder)
        yield

    return use


def power(x, *, exponent):
    TRACED.append(exponent)
    return jnp.sum(x**exponent)


def test_a_stored_program_is_traced_once_for_each_signature(tmp_path, stored_in):
    TRACED.clear()
    x = np.arange(4, dtype=np.float32)
    with stored_in(tmp_path):
        for _ in range(2):  # as in two processes
            again = program(power)
            assert [again(x, exponent=2), again(x, exponent=3), again(x[:3], exponent=2)] == [14, 36, 5]
        assert TRACED == [2, 3, 2]
        for path in tmp_path.iterdir():
            path.write_bytes(path.read_bytes()[:-9])
        assert program(power)(x, exponent=2) == 14 and len(TRACED) == 4
        np.testing.assert_array_equal(jax.grad(lambda x: again(x, exponent=2))(x), 2 * x)


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path, stored_in):
    (tmp_path / "file").touch()
    with stored_in(tmp_path / "file" / "folder"):
        assert program(power)(np.ones(3, np.float32), exponent=2) == 3


def test_threads_keep_the_precision_the_warnings_and_the_order():
    with jax.enable_x64(True), recording() as messages, pytest.warns(UserWarning):
        assert on_all_cores(lambda size: jnp.ones(size).nbytes, range(5)) == [0, 8, 16, 24, 32]
        assert together(lambda: 1, lambda: warn("from a thread"), lambda: jnp.ones(1).nbytes) == [1, None, 8]
    assert messages == ["from a thread"]


@pytest.mark.parametrize("first", [True, False])
def test_a_failure_leaves_no_thread_behind(first):
    before, calls = threading.active_count(), [lambda: 1 / 0, lambda: threading.Event().wait(0.1)]
    with pytest.raises(ZeroDivisionError):
        together(*(calls if first else calls[::-1]))
    assert threading.active_count() <= before
