"""Run every Python block of the README and the guides. `make docs` runs the tutorials.

Usage: python scripts/run_docs.py [FILE ...]
A page's blocks run in order in one namespace, in a scratch directory. Warnings are failures.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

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


def main():
    everything = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    failed = []
    for path in [Path(name) for name in sys.argv[1:]] or everything:
        with tempfile.TemporaryDirectory() as scratch:
            passed = run_page(path, scratch)
        print("ok    " if passed else "FAILED", path.name, flush=True)
        failed += [path.name] * (not passed)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
