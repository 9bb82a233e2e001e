#!/usr/bin/env bash
# Run the demo outside the checkout, from a built wheel and from a git URL.
set -euo pipefail

repository=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

demo() {
    SECONDS=0
    venv/bin/gpufusion demo -o "$1" --no-progress
    echo "The first demo after installing from the $1 source took $SECONDS s."
    test -s "$1/result.nc"
    test -s "$1/report.html"
}

python3 -m venv venv
venv/bin/pip wheel -qq --no-deps -w dist "$repository"

venv/bin/pip install -qq dist/gpufusion-*.whl
demo wheel

venv/bin/pip install -qq --no-deps --force-reinstall "git+file://$repository"
demo git
