"""Run every study in this directory, or those named, and say which failed.

python validation/run.py [name ...]
"""

import os
import subprocess
import sys
from pathlib import Path


def main(names: list[str]) -> int:
    here = Path(__file__).resolve()
    studies = {path.stem: path for path in sorted(here.parent.glob("[!_]*.py")) if path != here}
    names = [Path(name).stem for name in names] or list(studies)
    if unknown := [name for name in names if name not in studies]:
        print(f"No study is called {', '.join(unknown)}. Choose from: {', '.join(studies)}.")
        return 2
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        # The matrices are small, so BLAS threads would only fight the chains.
        environment = {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"} | dict(os.environ)
        if subprocess.run([sys.executable, studies[name]], env=environment).returncode:
            failed.append(name)
    print(f"\n{len(names) - len(failed)} of {len(names)} studies passed.")
    if failed:
        print(f"Failed: {', '.join(failed)}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
