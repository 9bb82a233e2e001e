"""Batches on a real scheduler with worker processes."""

import json
import os
import platform
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pandas as pd
import psutil
import pytest
import threadpoolctl
import xarray as xr

import gpufusion as gf
from gpufusion.backend import get_backend
from gpufusion.backend.threads import thread_count
from gpufusion.cluster import connect
from gpufusion.cluster.tasks import run_tasks
from tests.backend.conftest import pretend_gpu, standin_cuda  # noqa: F401
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")

LAKES = {"a": "", "b": 'model = "downscaler"', "c": "n_basis = 6", "d": 'model = "frk"'}


def assert_same_results(first, second, names):
    """Both folders hold these lakes' whole results and a summary, and nothing else."""
    files = {f"{name}.nc" for name in names}
    for folder in (first, second):
        assert {path.name for path in folder.iterdir()} == files | {"summary.csv"}
    for file in files:
        with xr.open_datatree(first / file) as one, xr.open_datatree(second / file) as other:
            xr.testing.assert_identical(one, other)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
def test_one_worker_two_workers_and_none_agree(manifest, client, tmp_path):
    path, environment = manifest(**LAKES), dict(os.environ)
    assert run("batch", path, "-o", tmp_path / "one", "--workers", 1) == 0
    assert dict(os.environ) == environment
    assert run("batch", path, "-o", tmp_path / "two", "--scheduler", client.scheduler.address) == 0
    table = gf.batch(path, tmp_path / "none", workers=0)
    assert_same_results(tmp_path / "one", tmp_path / "two", LAKES)
    assert_same_results(tmp_path / "one", tmp_path / "none", LAKES)
    assert table["status"].tolist() == ["done"] * 4
    assert table["converged"].tolist() == [
        gf.load(tmp_path / "one" / f).converged for f in table["file"]
    ]
    assert "not converged" in table["message"][0]


def test_a_corrupt_lake_stops_no_other_and_a_rerun_does_only_what_is_needed(
    manifest, client, tmp_path
):
    path, out = manifest(**LAKES), tmp_path / "out"
    good = (tmp_path / "b-y.csv").read_bytes()
    (tmp_path / "b-y.csv").write_bytes(b"\x89HDF and then nothing")
    client.write_scheduler_file(file := str(tmp_path / "scheduler.json"))
    assert run("batch", path, "-o", out, "--scheduler", file) == 1
    first = pd.read_csv(out / "summary.csv", index_col="lake")
    assert first["status"].tolist() == ["done", "failed", "done", "done"]
    assert "b-y.csv: cannot be read" in first["message"]["b"]
    assert {p.name for p in out.iterdir()} == {"a.nc", "c.nc", "d.nc", "summary.csv"}

    (tmp_path / "b-y.csv").write_bytes(good)
    (out / "d.nc").write_bytes((out / "d.nc").read_bytes()[:5000])
    written = (out / "a.nc").stat().st_mtime_ns
    second = gf.batch(manifest(**LAKES | {"c": "n_basis = 7"}), out, client=client)
    assert second["status"].tolist() == ["unchanged", "done", "done", "done"]
    assert (out / "a.nc").stat().st_mtime_ns == written
    assert second["seconds"][0] == first["seconds"]["a"]
    assert gf.load(out / "c.nc").settings["n_basis"] == 7


def test_files_that_no_batch_wrote_are_not_replaced(manifest, tmp_path):
    path = manifest(a="")
    for name, write in (
        ("a.nc", xr.Dataset().to_netcdf),
        ("summary.csv", pd.DataFrame([1]).to_csv),
    ):
        (out := tmp_path / f"beside-{name}").mkdir()
        write(out / name)
        with pytest.raises(gf.InputError, match="--overwrite"):
            gf.batch(path, out, workers=0)
        assert gf.batch(path, out, workers=0, overwrite=True)["status"][0] == "done"


def die_while_writing_once(marker):
    """Make whichever worker first writes a result's maps kill itself there."""
    from gpufusion.io import store

    write = store._write_tiles

    def once(*arguments):
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return write(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    store._write_tiles = once


@pytest.mark.slow
def test_a_worker_killed_while_it_writes_loses_nothing(manifest, client, tmp_path):
    path, before = manifest(**LAKES), set(client.run(os.getpid).values())
    client.run(die_while_writing_once, tmp_path / "killed")
    assert set(gf.batch(path, tmp_path / "out", client=client)["status"]) == {"done"}
    client.wait_for_workers(2, timeout=120)
    assert len(before - set(client.run(os.getpid).values())) == 1
    gf.batch(path, tmp_path / "calm", workers=0)
    assert_same_results(tmp_path / "out", tmp_path / "calm", LAKES)


@pytest.mark.slow
def test_a_killed_client_and_a_rerun_lose_nothing(manifest, client, tmp_path):
    lakes = dict.fromkeys("abcd", "draws = 150")
    path, out = manifest(**lakes), tmp_path / "out"
    command = [sys.executable, "-m", "gpufusion", "batch", path, "-o", out, "--workers", "1"]
    with subprocess.Popen(command) as process:
        wait_for(lambda: list(out.glob("?.nc")) and list(out.glob(".*.part")))
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    wait_for(lambda: all(not w.is_running() or w.status() == psutil.STATUS_ZOMBIE for w in workers))
    assert set(gf.batch(path, out, client=client)["status"]) == {"unchanged", "done"}
    gf.batch(path, tmp_path / "calm", client=client)
    assert_same_results(out, tmp_path / "calm", lakes)


def act(kind):
    if kind == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    pools = threadpoolctl.threadpool_info()
    return thread_count(), {p["num_threads"] for p in pools if p["user_api"] == "blas"}


@pytest.mark.slow
def test_tasks_keep_to_one_core_and_one_that_kills_every_worker_fails_alone(client):
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    try:
        outcomes = sorted(run_tasks(client, act, [("die",), *[("live",)] * 4]))
    finally:
        client.run_on_scheduler(
            lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 3)
        )
    assert "died on every attempt" in str(outcomes[0].error)
    assert [outcome.value for outcome in outcomes[1:]] == [(1, {1})] * 4


@pytest.mark.slow
def test_folds_and_grid_points_score_the_same_on_a_cluster(client):
    options = {"folds": 2, "grid": {"n_basis": [4, 6]}, "warmup": 10, "draws": 10}
    here, there = (
        gf.cross_validate(PUBLISHED, *network(), **options, **where).drop(columns="seconds")
        for where in ({}, {"client": client})
    )
    pd.testing.assert_frame_equal(here, there)


def test_a_local_cluster_listens_on_the_loopback_interface_alone():
    before = set(psutil.Process().net_connections())
    with connect.Cluster(workers=1).connect(1, "numpy") as connected:
        processes = [
            psutil.Process(pid) for pid in (os.getpid(), *connected.run(os.getpid).values())
        ]
        sockets = {c for process in processes for c in process.net_connections()} - before
    assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_request_for_gpus_never_runs_on_the_cpu(manifest, client, tmp_path):
    if get_backend("auto").name == "cupy":
        pytest.skip("there is a GPU")
    with pytest.raises(gf.InputError, match="No usable GPU"):
        gf.batch(manifest(a=""), tmp_path / "out", gpus=True)
    assert (
        "No usable GPU"
        in gf.batch(manifest(a=""), tmp_path / "out", gpus=True, client=client)["message"][0]
    )
    for options, message in (
        ({"gpus": True, "backend": "numpy"}, "contradict"),
        ({"scheduler": tmp_path / "none.json"}, "no such scheduler file"),
        ({"client": client, "workers": 2}, "cannot be set together"),
    ):
        with pytest.raises(gf.InputError, match=message):
            gf.batch(manifest(a=""), tmp_path / "out", **options)


@pytest.mark.slow
@pytest.mark.usefixtures("pretend_gpu")
def test_gpus_starts_dask_cudas_cluster_and_its_tasks_ask_for_the_device(
    manifest, tmp_path, monkeypatch
):
    """The cluster is a stand-in too, with one worker in this process."""
    from distributed import LocalCluster

    asked = []

    def cluster(n_workers, **options):
        asked.append((n_workers, options["host"]))
        return LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options
        )

    monkeypatch.setitem(sys.modules, "dask_cuda", types.SimpleNamespace(LocalCUDACluster=cluster))
    assert run("batch", manifest(a=""), "-o", tmp_path / "out", "--gpus") == 0
    assert asked == [(None, "127.0.0.1")]
    assert (
        json.loads(xr.load_dataset(tmp_path / "out" / "a.nc").attrs["settings"])["backend"]
        == "cupy"
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*period from:gpufusion.DataWarning")
def test_a_batch_is_summarised_in_one_table_that_names_the_lakes_left_out(
    manifest, client, tmp_path
):
    lakes, folder = (
        manifest(b="", a="", odd="model = 'frk'\nwarmup = 1", bad="n_basis = 500"),
        tmp_path / "out",
    )
    gf.batch(lakes, folder, client=client)
    with pytest.warns(gf.DataWarning, match="Lake (odd|bad) is left out"):
        table = gf.summarise(folder, "month", threshold=3.5, client=client)
    assert list(table)[:3] == ["lake", "region", "time"]
    assert table["lake"].unique().tolist() == ["b", "a"]
    assert "no joint draws" in table.attrs["left_out"]["odd"]
    assert "no result" in table.attrs["left_out"]["bad"]
    alone = gf.load(folder / "a.nc").summarise("month", threshold=3.5)
    pd.testing.assert_frame_equal(
        table[table["lake"] == "a"].iloc[:, 1:].reset_index(drop=True), alone
    )


def page_faults():
    """In making and freeing an array of 4 MB fifty times, after a first."""
    import resource  # only Unix has it

    for k in range(52):
        np.ones(500_000)
        if k == 1:
            before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Dask's setting is glibc's")
def test_a_worker_uses_its_freed_memory_again(client):
    """Fresh memory would take some 49,000 pages."""
    assert next(run_tasks(client, page_faults, [()])).value < 5000
