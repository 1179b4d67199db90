"""Long calls say what they are doing. The clock here is a false one, which the tests move."""

import io
import logging
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import rich
from rich.console import Console

import pmcalib as pc
from pmcalib.backend.runtime import announce
from pmcalib.backend.runtime.announce import announcing, silenced
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.parallel import progress


@pytest.fixture
def wait(monkeypatch, caplog):
    """A function that lets some seconds pass, with the watcher looking after each."""
    now = [0.0]
    monkeypatch.setattr(announce, "monotonic", lambda: now[0])
    monkeypatch.setattr(announce, "_PATIENCE", 3.0)
    monkeypatch.setattr(announce, "_TICK", None)
    caplog.set_level(logging.INFO, "pymc")

    def wait(seconds):
        for _ in range(seconds):
            now[0] += 1
            announce._WATCHER.look()

    return wait


def screen(monkeypatch, *, terminal):
    stream = io.StringIO()
    console = Console(file=stream, force_terminal=terminal, force_interactive=terminal)
    monkeypatch.setattr(rich, "_console", console)
    return stream


def test_a_quick_call_prints_nothing_and_leaves_no_thread(wait, caplog, capsys):
    before = set(threading.enumerate())
    for _ in range(3):
        with announcing("Working"), progress("Steps", 2, show=True):
            pass
        with announcing("Working"):
            wait(2)
    wait(10)
    assert not caplog.messages
    assert capsys.readouterr() == ("", "")
    assert set(threading.enumerate()) <= before


def test_nested_tasks_speak_once_with_the_innermost_words(wait, caplog, capsys):
    with announcing("Outer"):
        wait(2)
        with announcing("Inner"):
            wait(1)
            assert caplog.messages == ["Inner..."]
            wait(3)
        wait(3)
        for _ in range(2):
            with announcing("Next"):
                wait(3)
    assert caplog.messages == ["Inner...", "Next..."]
    assert capsys.readouterr().err == "..\n.\n"


def test_an_error_ends_the_task(wait, caplog):
    with pytest.raises(KeyboardInterrupt), announcing("Working"):
        raise KeyboardInterrupt
    wait(9)
    assert not caplog.messages


@pytest.mark.parametrize("logger", ["pymc", "pymc.pmcalib"])
def test_the_level_of_the_logger_silences_words_and_dots(logger, wait, caplog, capsys):
    with caplog.at_level(logging.WARNING, logger), announcing("Working"):
        wait(9)
    assert not caplog.messages
    assert not capsys.readouterr().err


def test_a_block_with_its_own_display_or_none_is_left_alone(wait, caplog):
    with announcing("Outer"), announcing(None):
        wait(9)
        with silenced(), announcing("Hidden"):
            wait(9)
        with announcing("Compiling"):
            wait(3)
    assert caplog.messages == ["Compiling..."]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_appears_before_any_step_and_speaks_for_all(terminal, wait, caplog, monkeypatch):
    stream = screen(monkeypatch, terminal=terminal)
    with announcing("Outer"), progress("Steps", 2, show=True), announcing("Inner"):
        assert not stream.getvalue()
        wait(9)
        assert ("Steps" in stream.getvalue()) == terminal
    assert caplog.messages == ([] if terminal else ["Inner..."])


def test_without_a_bar_the_steps_are_announced(wait, caplog, monkeypatch):
    stream = screen(monkeypatch, terminal=True)
    with progress("Steps", 2, show=False):
        wait(3)
    assert caplog.messages == ["Steps..."]
    assert not stream.getvalue()


def test_threads_share_one_voice_and_may_end_in_any_order(wait, caplog):
    together = threading.Barrier(5)

    @announcing("Working")
    def work():
        together.wait(60)
        together.wait(60)
        for _ in range(20):
            with announcing("Inner"):
                pass

    before = set(threading.enumerate())
    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(work) for _ in range(4)]
        together.wait(60)
        wait(6)
        together.wait(60)
    assert [future.result() for future in futures] == [None] * 4
    assert caplog.messages == ["Working..."]
    assert set(threading.enumerate()) <= before


def test_a_warning_from_a_decorated_function_points_at_its_caller():
    with pytest.warns(UserWarning, match="Careful") as caught:
        announcing("Working")(warn)("Careful")
    assert caught[0].filename == __file__


def test_a_public_function_is_announced(wait, caplog):
    def slow(x, theta):
        wait(1)
        return theta[0] * x[:, 0]

    simulator = pc.Simulator(slow, bounds={"a": (0, 1)})
    pc.sobol_indices(simulator, x=[1.0], random_seed=0, progressbar=False)
    assert len(caplog.messages) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_meets_no_watcher_and_its_child_is_silent(wait, caplog):
    with announcing("Working"):
        first, _ = announce._WATCHER._thread
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
        if not child:
            with announcing("Child"):
                os._exit(threading.active_count() - 1)
        assert os.waitpid(child, 0)[1] == 0
        assert not first.is_alive()
        assert announce._WATCHER._thread[0].is_alive()


SCRIPT = """
import sys, threading
from pmcalib.backend.runtime import announce, parallel
announce._PATIENCE, announce._TICK = 0, 0.001
{setup}
looked = threading.Event()
look = announce._WATCHER.look
announce._WATCHER.look = lambda: (look(), looked.set())
with announce.announcing("Working"):
    if announce._WATCHER._thread:
        assert looked.wait(60)
assert "pymc" not in sys.modules
"""


@pytest.mark.parametrize(
    ("setup", "speaks"),
    [
        ("", True),
        ("import logging; logging.getLogger('pymc').setLevel('WARNING')", False),
        ("import pickle; parallel._unpickle_task(pickle.dumps([int]), -1)", False),
    ],
)
def test_a_real_watcher_speaks_without_pymc_unless_silenced_or_in_a_worker(setup, speaks):
    command = [sys.executable, "-c", SCRIPT.format(setup=setup)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert printed.startswith("Working...\n") if speaks else not printed
