"""What a user reads: help, progress, messages, and a fit in a notebook."""

import ast
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import click
import pytest

import gpufusion as gf
from gpufusion import _progress
from gpufusion._words import counted
from gpufusion.cli.commands import commands
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, network, quick_fit


@pytest.mark.parametrize("name", commands.commands)
def test_help_names_every_option_and_ends_with_an_example_that_parses(name, capsys):
    assert run(name, "--help") == 0
    text, command = capsys.readouterr().out, commands.commands[name]
    for option in command.params:
        if isinstance(option, click.Option):
            assert re.search(rf"^  .*{option.opts[-1]}\b(?!-)", text, re.MULTILINE), option.opts
    program, own, *arguments = text.split("Example:\n")[1].split()
    assert (program, own) == ("gpufusion", name)
    command.make_context(name, arguments)


def test_the_few_options_that_matter_come_first(capsys):
    run("fuse", "--help")
    groups = re.split(r"\n\n(?=\w[\w ]+:\n)", capsys.readouterr().out)[1:]
    first = re.findall(r"^  (?:-\w, )?(--[\w-]+)", groups[0], re.MULTILINE)
    assert first[:3] == ["--output", "--transform", "--covariate-transform"]
    assert len(first) < 10 < len(re.findall("^  --", "".join(groups), re.MULTILINE)) < 70
    assert len(groups) == 7


def test_words_agree_with_their_count():
    words = "date[s] [lies|lie] outside"
    assert [counted(k, words) for k in (0, 1, 3)] == [
        "0 dates lie outside",
        "1 date lies outside",
        "3 dates lie outside",
    ]


def test_no_message_leaves_the_plural_to_the_reader():
    for path in Path(gf.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and id(node) not in docstrings:
                assert not re.search(r"[a-z]\(s\)", str(node.value)), path


def test_a_log_gets_a_few_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_LEAST_SECONDS", 0.0)
    quick_fit(PUBLISHED, *network(), warmup=100, draws=400, progress=True)
    lines = [f"Sampling, {done} of 500 sweeps.\n" for done in range(100, 501, 100)]
    assert capsys.readouterr().err == "".join(["Sampling: 500 sweeps.\n", *lines])
    quick_fit(PUBLISHED, *network())
    assert not capsys.readouterr().err


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert list(_progress.Progress("Reading", "file[s]", 3, True).over("abc")) == ["a", "b", "c"]
    assert re.search(r"\rReading: 100%.* 3/3 .*(file/s|s/file)\]", capsys.readouterr().err)
    list(_progress.Progress("Fitting", "iteration[s]", None, True).over("abc"))
    assert "\rFitting: 3 [" in capsys.readouterr().err


@pytest.mark.parametrize(("flag", "speaks"), [("--progress", True), ("--no-progress", False)])
def test_a_long_stage_breaks_its_silence(flag, speaks, monkeypatch, capsys):
    def slow_demo(*arguments, **keywords):
        with _progress.stage("Filling the clouds"):
            time.sleep(1.0)

    monkeypatch.setattr(_progress, "_SILENT_SECONDS", 0.05)
    monkeypatch.setattr(gf, "demo", slow_demo)
    assert run("demo", flag) == 0
    said = re.findall(r"After \d+ s: Filling the clouds\.\n", capsys.readouterr().err)
    assert (0 < len(said) < 6) if speaks else not said


def test_no_line_breaks_into_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(_progress, "_SILENT_SECONDS", 0.05)
    bar = _progress.Progress("Scoring", "fit[s]", 3, True)
    with _progress.breaking_silence(), bar, _progress.stage("Sampling"):
        time.sleep(0.3)
    assert "After" not in capsys.readouterr().err


def test_finding_patterns_is_one_line_however_many_models_are_tried(capsys):
    images = gf.simulate("lake").covariate[:16, ::2, ::2]
    gf.MMFPCA(preset="published", n_basis=9, criterion="bic").fit(images, progress=True)
    assert capsys.readouterr().err == "Finding patterns.\n"


def test_a_count_of_one_is_singular(caplog):
    response, covariate = network(3, 12)
    with caplog.at_level("INFO", "gpufusion"), pytest.warns(gf.DataWarning):
        fit = gf.NSD().fit(response[:12], covariate)
    assert "12 values of chla at 1 location," in caplog.text
    assert "Matched 1 response location to a pixel" in caplog.text
    assert "1 site, 3 pixels" in repr(fit)


def test_a_non_detect_with_an_empty_cell_is_not_also_called_blank(caplog):
    rows = network(2, 3)[0].assign(qualifier="", detection_limit=0.5)
    rows.loc[0, ["chla", "qualifier"]] = None, "Not Detected"
    rows.loc[1, "chla"] = None
    with caplog.at_level("INFO", "gpufusion"), pytest.warns(gf.DataWarning, match="1 cell"):
        gf.read(rows, "chla")
    assert "1 row has no value" in caplog.text


def test_a_notebook_shows_a_summary_in_which_names_stay_text():
    response, covariate = network(6, 12)
    covariate = covariate.rename(columns={"index": "<i>index"})
    model = replace(PUBLISHED, covariate_transform="log")
    fused, filled = quick_fit(model, response, covariate), gf.MMFPCA().fit(covariate)
    for fit, facts in (
        (
            fused,
            (
                "NSD",
                "chla: 72 values at 6 sites",
                "index, under log: 12 dates at 6 places",
                "not converged",
            ),
        ),
        (filled, ("MM-FPCA", "12 dates, 0% missing", "of the variance")),
    ):
        page = fit._repr_html_()
        assert [fact for fact in (*facts, "&lt;i&gt;index") if fact not in page] == []
        assert "<i>" not in page
