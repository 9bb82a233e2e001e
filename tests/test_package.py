"""The package's shape: its layers, its examples, and the files that it has promised to open."""

import ast
import runpy
from pathlib import Path

import pytest
import xarray as xr

import gpufusion as gf

ROOT = Path(__file__).parent.parent
LAYERS = (
    ("backend",),
    ("io", "prepare", "bases", "mcmc"),
    ("fusion", "gapfill", "explore", "simulate"),
    ("validation", "cluster"),
    ("cli", "report"),
)


def test_imports_point_down_and_only_the_back_end_knows_devices():
    level = {package: k for k, layer in enumerate(LAYERS) for package in layer}
    package_root = Path(gf.__file__).parent
    for path in package_root.glob("*/**/*.py"):
        own = path.relative_to(package_root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                top, package, *_ = [*name.split("."), ""]
                assert own == "backend" or top not in ("numba", "llvmlite", "cupy", "cupyx"), path
                assert top != "gpufusion" or level.get(package, 0) <= level[own], path


@pytest.mark.parametrize("model", ["nsd-auto", "nsd-published", "downscaler-auto", "frk-auto"])
def test_format_1_files_open_and_predict_what_they_did(model):
    path = ROOT / "tests" / "formats" / f"1-{model}.nc"
    xr.testing.assert_allclose(gf.load(path).predict(), xr.load_dataset(path), rtol=1e-7)


def test_the_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert gf.load("lake.nc").converged
