import functools

import jax
import numpy as np
import pytest

from ttosc_jax.core.p4j import Solved
from ttosc_jax.support import programs, traces

TRACED = []


def scaled(x, nothing=None, *, by=2):
    TRACED.append(by)
    return [Solved(by * x, nothing, (x,), {"b": x, "a": {"c": x}}, x)]


@pytest.fixture
def command(tmp_path):
    """Gives a function that calls the program as a new process would."""
    traces.keep_traces(tmp_path)
    TRACED.clear()

    def call(*arguments, **static):
        anew = programs.Program(functools.wraps(scaled)(lambda *a, **k: scaled(*a, **k)))
        return anew(*arguments, **static)[0]

    yield call
    traces.keep_traces(None)


def test_a_second_command_traces_nothing_and_gets_the_same(command):
    first, again = (command(np.arange(3.0)) for _ in range(2))
    assert TRACED == [2]
    assert jax.tree.structure(first) == jax.tree.structure(again)
    assert again.routing.tolist() == [0, 2, 4]


def test_other_shapes_options_settings_and_code_are_traced_anew(command, tmp_path, monkeypatch):
    command(np.ones(3)), command(np.ones(4)), command(np.ones(3), np.ones(3))
    assert command(np.ones(3), by=5).routing.tolist() == [5, 5, 5]
    with jax.enable_x64(True):
        assert command(np.ones(3)).routing.dtype == np.float64
    monkeypatch.setattr(traces, "_code", lambda: "edited")
    command(np.ones(5))  # the edit came while this command ran
    assert len([*tmp_path.iterdir()]) == 5
    traces.keep_traces(tmp_path)
    command(np.ones(3))
    assert TRACED == [2, 2, 2, 5, 2, 2, 2]


def test_a_damaged_trace_is_replaced_and_old_ones_make_room(command, tmp_path, monkeypatch):
    command(np.ones(3))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert command(np.ones(3)).routing.tolist() == command(np.ones(3)).routing.tolist() == [2] * 3
    assert len(TRACED) == 2
    monkeypatch.setattr(traces, "MOST_BYTES", 1.5 * path.stat().st_size)
    command(np.ones(4))
    assert [each == path for each in tmp_path.iterdir()] == [False]
