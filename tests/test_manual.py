"""The README, the tutorial and the examples run as they are written, with short chains."""

import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion._registry import MODELS, Entry
from gpufusion.fusion import base
from gpufusion.io import formats
from tests.cli.test_cli import run
from tests.helpers import network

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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(path.name for path in ROOT.glob("examples/*.py")))
def test_the_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    assert [
        path
        for path in tmp_path.rglob("*")
        if path.suffix in (".nc", ".png") and path.parent.name != "inputs"
    ]


def example_of_adding(what, monkeypatch, module="example"):
    """The code under that heading of the page for developers, run as a module."""
    text = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    code = re.search(rf"## Adding a {what}\n.*?```python\n(.*?)```", text, re.DOTALL)[1]
    monkeypatch.setitem(sys.modules, module, ModuleType(module))
    exec(code, vars(sys.modules[module]))
    return sys.modules[module]


def test_the_new_term_finds_a_weekly_cycle(monkeypatch):
    response, covariate = network(4, 30, step="2D")
    cycle = 0.5 * np.sin(2 * np.pi * response["date"].dt.day_of_week / 7)
    response["chla"] += cycle
    early = response["date"] < "2020-02-16"
    fit = example_of_adding("term", monkeypatch).WithWeeks().fit(response[early], covariate)
    later = response[~early].to_xarray()
    estimate = fit.predict()["estimate"].sel(time=later["date"], location=later["station"])
    assert float((estimate - later["chla"]).std()) < 0.6 * cycle.std()


def test_the_new_format_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", list(formats.FORMATS))
    example_of_adding("file format", monkeypatch)
    network()[0].to_json(tmp_path / "a.jsonl", orient="records", lines=True, date_format="iso")
    xr.testing.assert_allclose(gf.read(tmp_path), gf.read(network()[0]))


def test_the_new_model_is_saved_and_scored(tmp_path, monkeypatch):
    model = example_of_adding("model", monkeypatch, "gpufusion.fusion.level").Level()
    entry = Entry("Level", "fusion.level:Level", "transform", "fusion.level:LevelPredictor")
    monkeypatch.setitem(MODELS, "level", entry)
    response, covariate = network()
    model.fit(response, covariate).save(tmp_path / "fit.nc")
    estimate = gf.load(tmp_path / "fit.nc").predict()["estimate"]
    np.testing.assert_allclose(estimate, response["chla"].mean())
    scores = gf.cross_validate(model, response, covariate, scheme="temporal").set_index("method")
    assert scores["rmspe"]["level"] == pytest.approx(response["chla"].std(), rel=0.2)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, part in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / name).exists(), (page, name)
            if part:
                text = (page.parent / name).read_text(encoding="utf-8").lower()
                assert f"# {part.replace('-', ' ')}\n" in text.replace("-", " "), (page, part)
