"""Compile a large function on another core, while this process compiles the rest.

Numba compiles one function at a time in a process. So a child fills the cache on disk, and if it
fails in any way the function is compiled here as usual.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

import numba

from pmcalib.backend.compiled.function import Compiled
from pmcalib.backend.runtime.parallel import count_cores

_SCRIPT = "import pickle, sys; pickle.loads(bytes.fromhex(sys.argv[1])).prepare()"
# Seconds after which the child is taken to have hung. Chosen by hand, far above any compile's time.
_PATIENCE = 300


def compile_ahead(function: Compiled, meanwhile: Sequence[Compiled] = ()) -> None:
    """Start on `function` unless it is cached or on its way.

    Its first use then calls `function.awaited`, which compiles `meanwhile` until the child ends.
    """
    # The executable of a frozen application is not a Python that could run the script.
    if count_cores() < 2 or not sys.executable or hasattr(sys, "frozen") or not function.is_cold:
        return
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    if numba.config.CACHE_DIR:
        variables["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR
    # -P keeps the working directory, and any module there with the name of ours, off the path.
    command = [sys.executable, "-P", "-c", _SCRIPT, pickle.dumps(function).hex()]
    quiet = subprocess.DEVNULL
    try:
        child = subprocess.Popen(command, env=variables, stdin=quiet, stdout=quiet, stderr=quiet)
    except OSError:
        return

    def stop() -> None:
        child.kill()
        child.wait()

    def wait() -> None:
        for other in meanwhile:
            if child.poll() is None:
                other.prepare()
        with suppress(subprocess.TimeoutExpired):
            child.wait(_PATIENCE)
        stop()

    atexit.register(stop)
    function.awaited = wait
