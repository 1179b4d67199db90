"""Each public function at a usual size and at ten times that, beside the growth that its job needs.

Usage: python benchmarks/growth.py [WORDS ...], for the rows whose titles hold any of the WORDS.
Times are CPU times. Memory is the most that the call added, which only Linux reports.
"""

import ctypes
import gc
import re
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from _growth import ROWS
from harness import report


def resident(field):
    with suppress(OSError):
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return np.nan


def cost(call):
    """Its CPU seconds, and its megabytes."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    held, start = resident("VmRSS"), time.process_time()
    call()
    return time.process_time() - start, (resident("VmHWM") - held) / 1e6


def measure(title, usual, needs, work):
    small = work(usual)
    before, memory_before = cost(small)
    if before < 20:  # much of that may have gone on loading modules and compiled code
        before, memory_before = cost(small)
    seconds, memory = cost(work(10 * usual))
    power = np.log10(seconds / before)
    note = f"power {power:.1f}, needs {needs}{' **too fast**' * bool(power > needs + 0.3)}"
    note += f"; {memory:.0f} MB against {memory_before:.0f}"
    report(f"{title}: {10 * usual}", seconds, "s", before, f"at {usual}", accuracy=note)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, grows, *rest in ROWS:
        title = f"`{name}`, {grows}"
        if any(words in title.replace("`", "") for words in sys.argv[1:] or [""]):
            measure(title, *rest)
