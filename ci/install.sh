#!/usr/bin/env bash
# Run the demo outside the checkout, from a built wheel. A git URL must install the same files.
set -euo pipefail

repository=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
python3 -m venv venv
venv/bin/pip wheel -qq --no-deps -w dist "$repository"

venv/bin/pip install -qq dist/gpufusion-*.whl
SECONDS=0
venv/bin/gpufusion demo -o demo --no-progress
echo "The demo took $SECONDS s from the wheel, compilation included."
test -s demo/result.nc
test -s demo/report.html

venv/bin/pip install -qq --no-deps --target from-git "git+file://$repository"
diff -r -x __pycache__ from-git/gpufusion venv/lib/python*/site-packages/gpufusion
