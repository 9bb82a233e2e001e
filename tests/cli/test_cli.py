import re
import subprocess
import sys

import click
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.cli import main
from gpufusion.cli.commands import commands
from tests.helpers import network

QUICK = "--preset published --warmup 10 --draws 10"


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line beside y.csv and x.csv, and return its status and messages."""
    monkeypatch.chdir(tmp_path)
    for table, name in zip(network(), ("y.csv", "x.csv"), strict=True):
        table.to_csv(name, index=False)

    def run_line(line):
        status, printed = run(*line.split()), capsys.readouterr()
        assert not printed.out
        return status, printed.err

    return run_line


def test_simulate_fuse_and_predict(command, tmp_path):
    assert command("simulate lake -o lake")[0] == 0
    status, messages = command(
        f"fuse lake/response.csv lake/covariate.nc -o out/fit.nc --at 1MS {QUICK}"
    )
    assert status == 0
    for expected in (
        "Matched 10",
        "Sampling",
        "Predicting",
        "R-hat",
        "Warning: The chains have not converged",
    ):
        assert expected in messages
    assert xr.load_dataset("out/fit.nc").sizes == {"time": 23, "lat": 24, "lon": 40}
    assert (
        command(
            "predict out/fit.nc -o at.nc --at 2021-07-01,2021-07-02 --points lake/response.csv"
        )[0]
        == 0
    )
    points = xr.load_dataset("at.nc")
    assert points["estimate"].shape == (2, 10)
    assert points.attrs["format_version"] == 6
    assert not list(tmp_path.rglob("*.part"))


@pytest.mark.slow
def test_cv_ends_in_a_command_that_runs(command):
    status, messages = command(
        f"cv y.csv x.csv -o scores.csv --model nsd,frk --n-basis 4,6 --folds 2 {QUICK}"
    )
    scores = pd.read_csv("scores.csv")
    assert status == 0
    assert scores["method"].value_counts()[["nsd", "frk", "inverse distance"]].tolist() == [2, 2, 1]
    best = scores["command"].dropna().iloc[0].removeprefix("gpufusion fuse ")
    assert messages.strip().endswith(best)
    assert command(f"fuse y.csv x.csv -o fit.nc {best} --draws 10")[0] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fuse absent.csv x.csv -o out.nc", "absent.csv: no such file"),
        ("fuse y.csv x.csv -o out.nc --response-var tss", "y.csv: there is no variable 'tss'"),
        ("fuse y.csv x.csv -o out.nc --decay 1 --range-km 2", "cannot be set together"),
        ("fuse y.csv x.csv -o out.nc --model frk --knots 5", "--knots does not apply"),
        ("fuse y.csv x.csv -o out.nc --knots few", "neither a whole number"),
        ("fuse y.csv x.csv -o out.nc --at tomorrow", "not a step"),
        ("fuse y.csv x.csv -o y.csv --overwrite", "one of the inputs"),
        ("fuse y.csv x.csv -o y.csv/out.nc", "cannot write"),
        ("fuse y.csv x.csv -o .", "is a folder"),
        ("predict y.csv -o out.nc", "y.csv: cannot be read as NetCDF"),
        ("cv y.csv x.csv -o out.nc --folds 1", "folds cannot be 1"),
        ("simulate ocean -o out.nc", "Use one of: lake"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, tmp_path, line, message):
    status, messages = command(line)
    assert status == 2
    assert message in messages
    assert messages.count("Error") == 1
    assert not (tmp_path / "out.nc").exists()


def test_an_existing_output_needs_overwrite(command, tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    status, messages = command(f"fuse y.csv x.csv -o out.nc {QUICK}")
    assert (status, (tmp_path / "out.nc").read_text()) == (2, "earlier")
    assert "--overwrite" in messages
    assert command(f"fuse y.csv x.csv -o out.nc --overwrite --knots ALL {QUICK}")[0] == 0
    assert gf.load("out.nc").settings["draws"] == 10


def test_a_failed_run_is_status_1(command, monkeypatch):
    def fail(*arguments):
        raise gf.FitError("it broke")

    monkeypatch.setattr(gf.NSD, "_estimate", fail)
    status, messages = command("fuse y.csv x.csv -o out.nc")
    assert (status, messages.splitlines()[-1]) == (1, "Error: it broke")


@pytest.mark.slow
def test_the_demo_beats_the_satellite_and_writes_an_offline_page(command, tmp_path):
    status, messages = command("demo -o demo")
    page = (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    assert status == 0
    assert "Warning" not in messages
    assert gf.load("demo/result.nc").converged
    assert (tmp_path / "demo" / "maps.png").read_bytes().startswith(b"\x89PNG")
    assert "://" not in re.sub(r'"data:[^"]*"', "", page)
    raw, fused = map(
        float, re.search(r"is ([\d.]+) for the satellite.* ([\d.]+) for the fused", page).groups()
    )
    assert fused < raw / 2


def test_fill_and_its_cross_validation(command):
    assert command("simulate transect -o lake")[0] == 0
    common = "lake/covariate.csv --n-basis 7 --workers 0"
    assert command(f"fill {common} --model mmfpca --at 6MS --bootstrap 3 -o filled.nc")[0] == 0
    assert xr.load_dataset("filled.nc")["estimate"].notnull().all()
    assert "eigenvalue_se" in gf.load("filled.nc").patterns
    status, messages = command(f"cv {common} --n-components 1,2 --folds 2 -o scores.csv")
    assert (status, len(pd.read_csv("scores.csv"))) == (0, 4)
    assert "Best settings for fill: --model ssfpca" in messages
    assert "run fill with --at" in command("predict filled.nc --at 1D -o again.nc")[1]


@pytest.mark.parametrize(
    "line",
    ["fuse {} x.csv", "cv {} x.csv", "cv {}", "fill {}", "explore {}", "predict {}", "report {}"],
)
def test_every_command_treats_inputs_and_outputs_alike(command, line):
    for given, output, message in (
        ("absent.nc", "new.out", "absent.nc: no such file"),
        (
            "y.csv",
            "x.csv" if "x.csv" not in line else "y.csv",
            r"\.csv: (the file exists|this is one)",
        ),
        ("y.csv", "y.csv --overwrite", "one of the inputs"),
        ("y.csv", ".", "this is a folder"),
    ):
        status, messages = command(f"{line.format(given)} -o {output}")
        assert status == 2
        assert re.fullmatch(rf"Error: .*{message}.*\n", messages)


def test_options_are_explained_and_mean_one_thing_everywhere():
    kinds = {}
    for name, own in commands.commands.items():
        assert own.get_short_help_str(200).endswith("."), name
        for option in (p for p in own.params if isinstance(p, click.Option)):
            assert option.help, (name, option.name)
            kind = option.opts, option.is_flag, option.multiple
            assert kinds.setdefault(option.name, kind) == kind


def test_a_quick_start_hides_dask_as_if_it_were_not_installed():
    code = (
        "import importlib.util, sys; from gpufusion import cli; cli._start_quickly('fuse'); "
        "import xarray; print(xarray.DataArray([1.0], {'x': [0]}).sum().item(), "
        "importlib.util.find_spec('dask'), 'dask' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["1.0", "None", "False"]


def test_a_quick_start_leaves_dask_to_a_program_that_has_imported_it():
    code = (
        "import dask, importlib.util; from gpufusion import cli; cli._start_quickly('fuse'); "
        "print(importlib.util.find_spec('distributed').name)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "distributed"
