"""The README, the tutorial and the examples run as they are written, with short chains."""

import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest

from gpufusion.fusion import base
from tests.cli.test_cli import run

ROOT = Path(__file__).parent.parent

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    """The demo's test fits the same lake to convergence."""
    make = base.make_sampling
    for module in (base, importlib.import_module("gpufusion.validation.cross_validate")):
        monkeypatch.setattr(
            module,
            "make_sampling",
            lambda chains, _, __, *rest, **more: make(chains, 10, 10, *rest, **more),
        )


@pytest.mark.parametrize(
    ("page", "last"), [("README.md", "fused.html"), ("docs/tutorial.md", "summers.csv")]
)
def test_the_commands_and_code_run(page, last, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, {})
        # The scripts in ci/ run the two that install.
        elif not block.startswith("python3 -m venv"):
            for program, *arguments in map(shlex.split, block.replace("\\\n", "").splitlines()):
                assert (program, run(*arguments)) == ("gpufusion", 0)
    assert (tmp_path / last).exists()


@pytest.mark.parametrize("example", sorted(path.name for path in ROOT.glob("examples/*.py")))
def test_the_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    assert [
        path
        for path in tmp_path.rglob("*")
        if path.suffix in (".nc", ".png") and path.parent.name != "inputs"
    ]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, part in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / name).exists(), (page, name)
            if part:
                text = (page.parent / name).read_text(encoding="utf-8").lower()
                assert f"# {part.replace('-', ' ')}\n" in text.replace("-", " "), (page, part)
