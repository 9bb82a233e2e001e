#!/usr/bin/env bash
# Run the demo outside the checkout, installed from a built wheel and from a git URL.
set -euo pipefail

repository=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
python3 -m venv venv
venv/bin/pip wheel -qq --no-deps -w dist "$repository"

for source in dist/gpufusion-*.whl "git+file://$repository"; do
    venv/bin/pip install -qq "$source"
    SECONDS=0
    venv/bin/gpufusion demo -o demo --no-progress
    echo "The demo took $SECONDS s from $source, compilation included."
    test -s demo/result.nc
    test -s demo/report.html
    # The compiled kernels go too, so that the next demo starts cold.
    venv/bin/pip uninstall -qq -y gpufusion
    rm -rf demo venv/lib/python*/site-packages/gpufusion
done
