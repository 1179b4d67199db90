"""Read a Markdown page as a notebook, run it, and keep the outputs that are worth showing.

Each `python` block is a code cell. Comments on the lines straight after a block add to it:

    <!-- figure: TEXT -->     The block draws a figure, and this is its alternative text.
    <!-- warns: PATTERN -->   The block must give this warning. Any other fails the build.
    <!-- allows: PATTERN -->  It may give this warning, which comes and goes by chance.
    <!-- check: PYTHON -->    This must be true afterwards. It holds the prose to the results.
"""

import hashlib
import json
import re
import shutil
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".docs_cache"
BLOCK = re.compile(r"^```python\n(.*?)\n```\n((?:<!-- [^\n]* -->\n)*)", re.DOTALL | re.MULTILINE)
MACHINE_PATH = re.compile(r"site-packages|ipykernel_\d|" + re.escape(str(ROOT)))
# A warning is shown without its file. PyMC's commentary is not shown, since it reports even one
# divergence: `pc.sample` and `diagnose` judge the chains.
SETUP = """
%matplotlib inline
%config InlineBackend.figure_formats = ["retina"]
import logging, warnings, pymc
logging.getLogger("pymc").setLevel(logging.CRITICAL)
logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
logging.getLogger("tornado").setLevel(logging.ERROR)
warnings.formatwarning = lambda message, category, *_: f"\\f{category.__name__}: {message}\\n"
del logging, warnings, pymc
"""


@dataclass(frozen=True)
class Block:
    """A code cell, the prose before it, and what its comments ask."""

    prose: str
    code: str
    figures: list[str]
    warns: list[str]
    allows: list[str]
    checks: list[str]


def split(markdown):
    """A page's blocks, and the prose after the last."""
    *parts, ending = BLOCK.split(markdown)
    blocks = []
    for prose, code, comments in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        asked = {"figure": [], "warns": [], "allows": [], "check": []}
        for kind, text in re.findall(r"<!-- (\w+): (.*) -->", comments):
            asked[kind].append(text)
        blocks.append(Block(prose, code, *asked.values()))
    return blocks, ending


def results(path, blocks, *, run):
    """Each block's `outputs` and `failed` checks, from the cache or by running the page.

    Without `run`, the last results of the same code will do, even from an older library. If there
    are none, it returns None.
    """
    data = sorted(path.parent.glob("*.csv"))
    code = _digest([SETUP, *(f"{b.code}{b.checks}" for b in blocks), *map(Path.read_text, data)])
    stored = CACHE / f"{path.stem}.json"
    last = json.loads(stored.read_text()) if stored.exists() else {}
    if last.get("code") == code and (not run or last["library"] == _library()):
        return last["results"]
    if not run:
        return None
    fresh = {"code": code, "library": _library(), "results": _execute(blocks, data)}
    CACHE.mkdir(exist_ok=True)
    stored.write_text(json.dumps(fresh))
    return fresh["results"]


def faults(block, result):
    """What is wrong with a block's results, in words."""
    outputs = result["outputs"]
    printed = "".join(out["text"] for out in outputs if out.get("name") == "stderr")
    warnings = [text.strip() for text in printed.split("\f") if text.strip()]
    found = [f"this is not true: {check}" for check in result["failed"]]
    found += [w for w in warnings if not any(re.search(p, w) for p in block.warns + block.allows)]
    found += [f"no warning matches {p!r}" for p in block.warns if not re.search(p, printed)]
    drawn = sum("image/png" in out.get("data", {}) for out in outputs)
    if drawn != len(block.figures):
        found.append(f"{drawn} figures are drawn, and {len(block.figures)} described")
    if MACHINE_PATH.search(json.dumps(outputs)):
        found.append("an output holds a path of this machine")
    return found


def _execute(blocks, data):
    # Imported here, so that the tests need none of the site's packages.
    from nbclient import NotebookClient
    from nbformat import v4
    from traitlets.config import Config

    cells = [v4.new_code_cell(SETUP)]
    for block in blocks:
        checks = "\n".join(f"if not ({check}): print({check!r})" for check in block.checks)
        cells += [v4.new_code_cell(block.code), v4.new_code_cell(checks)]
    with tempfile.TemporaryDirectory() as scratch:
        for file in data:
            shutil.copy(file, scratch)
        place = {"metadata": {"path": scratch}}
        # A socket file, unlike a port, is closed to the machine's other users.
        private = Config(KernelManager={"transport": "ipc", "ip": f"{scratch}/kernel"})
        notebook = v4.new_notebook(cells=cells)
        NotebookClient(notebook, startup_timeout=900, resources=place, config=private).execute()
    return [
        {"outputs": _shown(cell.outputs), "failed": _printed(checks.outputs).splitlines()}
        for cell, checks in zip(cells[1::2], cells[2::2], strict=True)
    ]


def _printed(outputs):
    return "".join(out["text"] for out in outputs if out.get("name") == "stdout")


def _shown(outputs):
    """Text, figures and a block's value. Any other display is a progress bar."""
    kept = []
    for out in outputs:
        if out.output_type == "display_data" and "image/png" not in out.data:
            continue
        if kept and "name" in out and kept[-1].get("name") == out.name:
            kept[-1]["text"] += out.text
        else:
            kept.append(out)
    return [out for out in kept if out.get("text", "-").strip()]


@cache
def _library():
    sources = sorted((ROOT / "pmcalib").rglob("*.py"))
    packages = ["arviz", "matplotlib", "numpy", "nutpie", "pandas", "pymc", "pytensor", "scipy"]
    return _digest([*map(Path.read_bytes, sources), *map(version, packages)])


def _digest(parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()
