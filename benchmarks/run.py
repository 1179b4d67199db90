"""Run every benchmark, or those named, and print one table.

Usage: python benchmarks/run.py [NAME ...]
Those on real data read the directory in PMCALIB_DATA, and say so if it is not set.
"""

import subprocess
import sys
from pathlib import Path

from harness import HEADER

here = Path(__file__).parent
names = sys.argv[1:] or sorted({path.stem for path in here.glob("[!_]*.py")} - {"run", "harness"})
print(HEADER, flush=True)
failed = [
    name for name in names if subprocess.run([sys.executable, here / f"{name}.py"]).returncode
]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
