#!/bin/sh
# Print the path of a Python 3.12 or newer that can make a virtual environment.
usable() {
    "$1" -c 'import ensurepip, sys; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null
}

if [ -n "${PYTHON:-}" ]; then
    usable "$PYTHON" && exit 0
    echo "PYTHON=$PYTHON is not Python 3.12 or newer with the venv module." >&2
    exit 1
fi
for python in python3.12 python3.13 python3 python python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python "$(uv python find '>=3.12' 2>/dev/null)"; do
    usable "$python" && exit 0
done
cat >&2 <<MESSAGE
pmcalib needs Python 3.12 or newer with the venv module, and none was found. Get it from
python.org, or run "uv python install 3.12" or "pyenv install 3.12", and try again.
To name an interpreter: make demo PYTHON=/path/to/python
MESSAGE
exit 1
