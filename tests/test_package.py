"""The package's layers."""

import ast
from pathlib import Path

import gpufusion as gf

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
