"""Run every Python block of the README and the docs, and every notebook.

Usage: python scripts/run_docs.py [FILE ...]
A page's blocks run in order in one namespace, in a scratch directory. Warnings are failures.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[1]
# Advice on Pareto k and counts of failed runs are results, and Agg cannot show figures.
STRICT = """import warnings
warnings.simplefilter("error", UserWarning)
warnings.filterwarnings("default", "Estimated shape parameter of Pareto|FigureCanvasAgg")
warnings.filterwarnings("default", "[0-9]+ of [0-9]+ runs failed")
"""


def run_page(path, scratch):
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(), flags=re.DOTALL | re.MULTILINE)
    if not blocks:
        return True
    command, variables = [sys.executable, "-c", STRICT + "\n".join(blocks)], {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        command, cwd=scratch, env=os.environ | variables, capture_output=True, text=True
    )
    if done.returncode:
        print(done.stderr[-3000:])
    return not done.returncode


def run_notebook(path, scratch):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    try:
        NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": scratch}}).execute()
    except CellExecutionError as error:
        print(str(error)[-3000:])
        return False
    return True


def main():
    everything = [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("examples/*.ipynb")),
    ]
    failed = []
    for path in [Path(name) for name in sys.argv[1:]] or everything:
        with tempfile.TemporaryDirectory() as scratch:
            passed = (run_notebook if path.suffix == ".ipynb" else run_page)(path, scratch)
        print("ok    " if passed else "FAILED", path.name, flush=True)
        failed += [path.name] * (not passed)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
