"""The package's layers."""

import ast
import dataclasses
import graphlib
import importlib
from pathlib import Path

import gpufusion as gf
from gpufusion._registry import MODELS

LAYERS = (
    ("backend",),
    ("io", "prepare", "bases", "mcmc", "output"),
    ("images", "summaries"),
    ("fusion", "gapfill", "explore", "simulate"),
    ("validation", "cluster", "jobs"),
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


def imports_by_module():
    """Every import counts, those inside functions and those for types too."""
    root = Path(gf.__file__).parent
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    found = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names} & files.keys()
            elif isinstance(node, ast.ImportFrom):
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {k if k in files else node.module for k in inner} & files.keys()
    return found


def test_there_is_no_ring_of_imports():
    graph = imports_by_module()
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("gpufusion.fusion.terms") < order.index("gpufusion.fusion.nsd")


def test_only_loading_imports_what_old_files_need():
    legacy = "gpufusion.fusion.legacy"
    users = {
        name
        for name, imported in imports_by_module().items()
        if not name.startswith(legacy) and any(other.startswith(legacy) for other in imported)
    }
    # These open a fit, its stored terms, and a checkpoint.
    assert users == {"gpufusion._load", "gpufusion.fusion.predictors", "gpufusion.fusion.nsd"}


def test_the_registry_describes_its_models():
    for name, entry in MODELS.items():
        assert entry.model().name == name
        assert entry.settings == {field.name for field in dataclasses.fields(entry.model())}


def test_every_public_name_is_there_and_a_subpackage_hides_none():
    importlib.import_module("gpufusion.simulate.lakes")
    assert all(hasattr(gf, name) and name in dir(gf) for name in gf.__all__)
    assert gf.simulate("thesis-1").response.size
