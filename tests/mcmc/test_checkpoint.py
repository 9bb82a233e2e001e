import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.mcmc import checkpoint, loop
from tests.backend.conftest import pretend_gpu, standin_cuda  # noqa: F401
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, network, quick_fit, spectral_network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")


class Killed(Exception):
    pass


def fit_in_pieces(monkeypatch, path, model, sources, **options):
    """Kill the fit after each save, and start it again. Returns it and the number of starts."""
    save, states = checkpoint.Checkpoint.save, set()

    def save_and_die(self, arrays):
        save(self, arrays)
        if (blocks := int(arrays["blocks"])) not in states:
            states.add(blocks)
            raise Killed

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_die)
    for starts in range(1, 60):
        try:
            return quick_fit(
                model, *sources, checkpoint=path, checkpoint_seconds=1e-9, **options
            ), starts
        except Killed:
            continue
    raise AssertionError("the fit makes no progress")


def assert_same_fit(first, second):
    xr.testing.assert_identical(first.posterior, second.posterior)
    xr.testing.assert_identical(first.predict(), second.predict())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sources", "backend"),
    [
        (PUBLISHED, network, "numpy"),
        (PUBLISHED, network, "cupy"),
        (gf.NSD(n_basis=5, engine="gibbs"), network, "numpy"),
        (gf.Downscaler(), network, "numpy"),
        (PUBLISHED, spectral_network, "numpy"),
        (gf.NSD(n_basis=5, n_spectral_basis=2, engine="gibbs"), spectral_network, "numpy"),
    ],
    ids=["published", "stand-in", "auto", "downscaler", "published spectra", "auto spectra"],
)
@pytest.mark.usefixtures("pretend_gpu")
def test_a_fit_killed_after_every_block_equals_an_unbroken_one(
    model, sources, backend, tmp_path, monkeypatch
):
    options = {"warmup": 60, "draws": 70, "backend": backend}
    broken, starts = fit_in_pieces(monkeypatch, tmp_path / "chains.nc", model, sources(), **options)
    assert starts == 5
    assert_same_fit(broken, quick_fit(model, *sources(), **options))


def test_restarts_extensions_and_thinning_survive_too(tmp_path, monkeypatch):
    monkeypatch.setattr(
        loop, "_affordable", lambda work, budget, least, most: 300 if least == 250 else 50
    )
    monkeypatch.setattr(loop, "_MOST_KEPT", 40)
    # No run is good enough for these, so it restarts twice and then spends its budget.
    monkeypatch.setattr(loop, "MAX_RHAT", 0.9)
    options = {"warmup": None, "draws": None}
    whole = quick_fit(PUBLISHED, *network(), **options)
    assert whole.settings["warmup"] > 15
    assert whole.settings["draws"] > 50
    assert_same_fit(
        fit_in_pieces(monkeypatch, tmp_path / "c.nc", PUBLISHED, network(), **options)[0], whole
    )


def test_a_checkpoint_of_anything_else_is_refused_and_left_alone(tmp_path):
    path, (response, covariate) = tmp_path / "chains.nc", network()
    quick_fit(PUBLISHED, response, covariate, checkpoint=path).save(tmp_path / "result.nc")
    (tmp_path / "notes.txt").write_text("mine")
    before = path.read_bytes()
    for model, sources, options, message in (
        (PUBLISHED, (response[1:], covariate), {}, "other inputs"),
        (
            PUBLISHED,
            (response, covariate.assign(index=covariate["index"] + 1e-6)),
            {},
            "other inputs",
        ),
        (PUBLISHED, (response, covariate), {"seed": 3}, "other settings: seed was 0"),
        (gf.NSD(preset="published", n_basis=6), (response, covariate), {}, "n_basis was 5"),
        (PUBLISHED, (response, covariate), {"checkpoint": tmp_path / "result.nc"}, "is a result"),
        (
            PUBLISHED,
            (response, covariate),
            {"checkpoint": tmp_path / "notes.txt"},
            "cannot be used",
        ),
    ):
        with pytest.raises(gf.InputError, match=message):
            quick_fit(model, *sources, **{"checkpoint": path} | options)
    assert path.read_bytes() == before
    with pytest.raises(gf.InputError, match="checkpoint"):
        gf.load(path)


@pytest.mark.slow
def test_the_command_resumes_after_a_real_kill(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for table, name in zip(network(), ("y.csv", "x.csv"), strict=True):
        table.to_csv(name, index=False)
    line = [
        "fuse",
        "y.csv",
        "x.csv",
        "--preset",
        "published",
        "--draws",
        "1500",
        "--backend",
        "numpy",
    ]
    saving = ["-o", "resumed.nc", "--checkpoint", "chains.nc", "--checkpoint-seconds", "0.05"]
    with subprocess.Popen([sys.executable, "-m", "gpufusion", *line, *saving]) as process:
        while not (tmp_path / "chains.nc").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert run(*line, *saving) == 0
    assert "Resuming from chains.nc" in capsys.readouterr().err
    assert run(*line, "-o", "whole.nc") == 0
    assert_same_fit(gf.load("resumed.nc"), gf.load("whole.nc"))
    assert {path.name for path in tmp_path.iterdir()} == {
        "x.csv",
        "y.csv",
        "resumed.nc",
        "whole.nc",
    }
