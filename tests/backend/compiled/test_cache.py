"""A compiled function's cache lasts until something that it uses is edited, in whichever file."""

import os
import pickle
import subprocess
import sys

import numpy as np

from pmcalib.backend.compiled.digest import digest
from pmcalib.backend.compiled.function import FLOAT, MATRIX
from pmcalib.backend.compiled.tables import Tables
from pmcalib.likelihood.draws import multiply

INNER = """
import numpy as np
from numba.extending import intrinsic
from pmcalib.backend.compiled.function import FLOAT, helper

CONSTANT, ARRAY, ATTRIBUTE = 1.0, np.array([1.0]), 1.0

@helper
def deep(): return 1.0

@helper
def by_helper(): return deep()

@helper
def by_constant(): return CONSTANT

@helper
def by_array(): return ARRAY[0]

@intrinsic
def by_intrinsic(typing_context):
    return FLOAT(), lambda context, *_: context.get_constant(FLOAT, 1.0)

@helper
def untouched(): return 7.
"""
NAMES = "by_helper", "by_constant", "by_array", "by_intrinsic", "untouched"
CALLS = [*(f"{name}()" for name in NAMES), "inner.ATTRIBUTE"]
OUTER = f"""
import inner
from inner import {", ".join(NAMES)}
from pmcalib.backend.compiled.function import compiled
{"".join(f"@compiled()\ndef f{i}(): return {call}\n" for i, call in enumerate(CALLS))}
for f in f0, f1, f2, f3, f4, f5:
    print(int(f()), "cached" if f._compiled.stats.cache_hits else "new", end=", ")
"""


def test_an_edit_in_another_file_recompiles_its_callers_and_no_others(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)

    def run(inner):
        (tmp_path / "inner.py").write_text(inner)
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "outer.py"]
        return subprocess.check_output(command, env=variables, text=True)

    assert run(INNER) == "1 new, " * 4 + "7 new, 1 new, "
    assert run("# Moved down.\n" + INNER) == "1 cached, " * 4 + "7 cached, 1 cached, "
    assert run(INNER.replace("1.0", "2.0")) == "2 new, " * 4 + "7 cached, 2 new, "


def test_the_names_order_and_types_of_a_tables_fields_all_count():
    layouts = [{"a": FLOAT, "b": FLOAT}, {"b": FLOAT, "a": FLOAT}, {"a": FLOAT, "b": MATRIX}]
    assert len({digest(Tables(**fields).reader()) for fields in layouts * 2}) == 3


def test_a_compiled_function_is_still_pickled_by_name():
    assert multiply(np.full((1, 1, 1), 2.0), np.full((1, 1, 1), 3.0)) == 6
    assert pickle.loads(pickle.dumps(multiply)) is multiply


AHEAD = """
import sys
from pmcalib.backend.compiled import ahead
from inner import seven

ahead.count_cores = lambda: 2
if sys.argv[1:]:
    ahead._SCRIPT = "raise SystemExit(1)"
ahead.compile_ahead(seven)
print(seven.awaited is not None, seven(), bool(seven._compiled.stats.cache_hits))
"""


def test_another_process_compiles_what_is_not_cached_and_may_fail(tmp_path):
    (tmp_path / "outer.py").write_text(AHEAD)
    inner = (
        "from pmcalib.backend.compiled.function import compiled\n@compiled()\ndef seven(): return 7"
    )
    (tmp_path / "inner.py").write_text(inner)

    def run(cache, *arguments):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-B", tmp_path / "outer.py", *arguments]
        return subprocess.check_output(command, env=variables, text=True).split()

    assert run("one") == ["True", "7", "True"]
    assert run("one") == ["False", "7", "True"]
    assert run("two", "fail") == ["True", "7", "False"]
