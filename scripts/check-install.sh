#!/bin/sh
# Install a built wheel, and then the last commit by its git URL, outside the checkout, and run the
# demo with each.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"$(sh "$root/scripts/find-python.sh")" -m venv env
cp "$root/examples/ball_drop.py" .
env/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$root"
for source in wheels/pmcalib-*.whl "git+file://$root"; do
    env/bin/pip install --quiet "$source"
    env/bin/python ball_drop.py
    rm ball_drop.png
    env/bin/pip uninstall --quiet --yes pmcalib
done
