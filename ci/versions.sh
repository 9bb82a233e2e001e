#!/usr/bin/env bash
# Run the quick tests of the last commit on other versions than `.ci/run` has:
#   ci/versions.sh oldest [PYTHON]    every dependency at the floor that pyproject.toml declares
#   ci/versions.sh newest [PYTHON]    the latest of each, as on a new Python
set -euo pipefail

case "${1:-}" in
    oldest) resolution=lowest-direct ;;
    newest) resolution=highest ;;
    *) echo "Usage: $0 oldest|newest [PYTHON]" >&2; exit 2 ;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone -q "$(dirname "$0")/.." "$work/gpufusion"
cd "$work/gpufusion"
"${2:-python3}" -m venv .venv
.venv/bin/pip install -qq uv
# Pip has no way to ask for the oldest versions.
.venv/bin/uv pip compile -q pyproject.toml --extra test --resolution "$resolution" \
    --only-binary :all: --python .venv/bin/python -o "$work/versions.txt"
.venv/bin/uv pip install -q --compile-bytecode --python .venv/bin/python -r "$work/versions.txt" -e .
.venv/bin/python --version
.venv/bin/pytest
