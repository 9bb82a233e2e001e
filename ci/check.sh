#!/usr/bin/env bash
# Lint, type-check and test the last commit in a fresh environment, the GPU path included.
set -euo pipefail

data="$PWD/../shared/data"
if [ -z "${GPUFUSION_TEST_DATA:-}" ] && [ -d "$data" ]; then
    export GPUFUSION_TEST_DATA="$data"
fi
# The checks of the CUDA source fail, and do not skip, if their tools are missing.
export GPUFUSION_REQUIRE_CUDA_TOOLS=1
# So do the browser tests.
export GPUFUSION_REQUIRE_BROWSER=1
(
    for tool in g++ chromium; do
        command -v "$tool" || { apt-get update -qq && apt-get install -y -qq "$tool"; }
    done >/dev/null
) &
tools=$!

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone -q . "$work/gpufusion"
cd "$work/gpufusion"
python3 -m venv .venv
# As the manual says, and first, so that the tests run on the versions that it brings.
.venv/bin/pip install -qq ".[cuda13]"
.venv/bin/python -c "from dask_cuda import LocalCUDACluster"
.venv/bin/pip install -qq -e ".[lint,test,cuda13]" uv
.venv/bin/pip check
# The other extra is only resolved, since it would be three more gigabytes.
.venv/bin/uv pip compile -q pyproject.toml --extra cuda12 -o "$work/cuda12.txt"
grep -E "^dask-cuda==[2-9][0-9]\." "$work/cuda12.txt"
wait "$tools"

.venv/bin/ruff check .
.venv/bin/ruff format --check .
# Beside the tests' start, once their command has finished rewriting the environment's settings.
(sleep 10 && .venv/bin/mypy) &
types=$!
test_command=$(grep -m 1 '^python3 .*pytest$' README.md)
PIP_QUIET=2 bash -c "$test_command"
wait "$types"
.venv/bin/pytest -m slow
