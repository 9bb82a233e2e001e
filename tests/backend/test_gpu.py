"""The CuPy path without a GPU, and with one where there is one."""

import ast
import importlib
import inspect
import re
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import gpufusion as gf
from benchmarks import gpu as benchmark
from gpufusion import backend as backends
from gpufusion._errors import collected_warnings
from gpufusion.backend import get_backend, gpu, lockstep, portable
from gpufusion.backend.to_cuda import cuda_source, entry_name
from gpufusion.cli import main
from gpufusion.cluster import connect
from gpufusion.fusion import memory
from gpufusion.fusion.downscaler.sampler import DownscalerSampler
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.images.fit import ImageFit
from gpufusion.mcmc import loop
from gpufusion.validation import selftest
from gpufusion.validation.selftest import CASES, compare_with_numpy
from tests.backend.host_cuda import kernel_names
from tests.backend.standin import LEDGER
from tests.helpers import PUBLISHED, missing_tool, network, quick_fit


def real_module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        missing_tool(f"{name} is not installed")


def our_kernels():
    return [
        k for k in portable.KERNELS if k.function.__code__.co_filename.startswith(gf.__path__[0])
    ]


def compile_for(source, architecture):
    nvrtc = real_module("cupy_backends.cuda.libs.nvrtc")
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}"])
        return nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_kernel_compiles_with_nvrtc(architecture):
    binary, log = compile_for(gpu.kernel_source(), architecture)
    assert not log.strip()
    assert sorted(kernel_names(gpu.kernel_source())) == sorted(gpu.KERNELS)
    assert all(name.encode() in binary for name in gpu.KERNELS)


def test_every_portable_kernel_compiles_with_nvrtc():
    assert len(our_kernels()) > 40
    for kernel in our_kernels():
        binary, log = compile_for(cuda_source(kernel), "sm_80")
        assert not log.strip()
        assert entry_name(kernel).encode() in binary


def test_nvrtc_would_notice_a_mistake():
    with pytest.raises(real_module("cupy_backends.cuda.libs.nvrtc").NVRTCError):
        compile_for(gpu.kernel_source().replace("sqrt(pivot)", "sqrt(pivto)"), "sm_80")


def test_the_stand_in_is_strict(standin_cuda):
    xp, before = standin_cuda.cupy, LEDGER.synchronisations
    device, host = xp.ones((3,)), np.ones(3)
    for misuse in (
        lambda: device + host,
        lambda: host * device,
        lambda: xp.exp(host),
        lambda: np.asarray(device),
        lambda: device[host > 0],
    ):
        with pytest.raises(TypeError):
            misuse()
    assert (float(device.sum()), bool(device[0] > 0)) == (3.0, True)
    assert LEDGER.synchronisations == before + 2


@pytest.fixture(scope="module")
def standin_checks(standin_cuda):
    return list(compare_with_numpy(gpu.GpuBackend(standin_cuda)))


@pytest.mark.slow
def test_whole_fits_match_numpy_draw_by_draw_and_launch_every_kernel(standin_checks):
    assert len(standin_checks) == len(CASES) + 1
    assert [name for name, error, limit in standin_checks if not error <= limit] == []
    assert set(gpu.KERNELS) <= LEDGER.kernels
    assert [k.name for k in our_kernels() if cuda_source(k) not in LEDGER.sources] == []


@pytest.mark.parametrize(
    "model",
    [PUBLISHED, gf.NSD(preset="published", knots=1), gf.NSD(engine="gibbs"), gf.Downscaler()],
)
def test_a_sweep_never_waits_for_or_copies_to_the_device(pretend_gpu, monkeypatch, model):
    traffic = []

    def watched(method):
        def call(*arguments):
            before = LEDGER.synchronisations + LEDGER.uploads
            result = method(*arguments)
            traffic.append(LEDGER.synchronisations + LEDGER.uploads - before)
            return result

        return call

    for sampler in (NsdSampler, DownscalerSampler):
        for name in ("sweep", "trace", "snapshot"):
            monkeypatch.setattr(sampler, name, watched(getattr(sampler, name)))
    fit = quick_fit(model, *network(stations=12), backend="cupy")
    assert len(traffic) > 40
    assert not any(traffic)
    assert fit.predict().attrs["backend"] == "cupy"


@pytest.mark.parametrize(
    ("model", "most"), [(gf.NSD(preset="published"), 112), (gf.NSD(engine="gibbs"), 275)]
)
def test_a_sweep_makes_few_calls(pretend_gpu, monkeypatch, model, most):
    """On a network of Lake Erie's size. The limits are a tenth above what it makes."""
    counts, sweep = [], NsdSampler.sweep

    def counted(*arguments):
        before, state = LEDGER.launches, sweep(*arguments)
        counts.append(LEDGER.launches - before)
        return state

    monkeypatch.setattr(NsdSampler, "sweep", counted)
    with collected_warnings():
        model.fit(*network(stations=8, dates=140), warmup=4, draws=8, backend="cupy")
    assert most / 2 < max(counts) <= most


def test_a_whole_exact_fit_makes_few_calls(pretend_gpu):
    before = LEDGER.launches
    fit = gf.NSD().fit(*network(stations=8, dates=60), backend="cupy")
    assert fit.settings["engine"] == "exact"
    assert 500 < LEDGER.launches - before < 7500


@pytest.mark.slow
def test_a_gpu_runs_more_and_shorter_chains_unless_told_otherwise(
    pretend_gpu, standin_cuda, monkeypatch, tmp_path
):
    def lengths(**options):
        with collected_warnings():
            fit = PUBLISHED.fit(*network(), warmup=10, **{"backend": "cupy"} | options)
        return fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]

    monkeypatch.setattr(NsdSampler, "sweep", lambda self, state, *arguments: state)
    monkeypatch.setattr(loop, "shortfalls", lambda *arguments, **keywords: [])
    # The second time it resumes.
    for _ in range(2):
        assert lengths(checkpoint=tmp_path / "chains.nc") == (16, 250)
    assert lengths(checkpoint=tmp_path / "chains.nc", chains=16) == (16, 250)
    with pytest.raises(gf.InputError, match="chains was 16"):
        lengths(checkpoint=tmp_path / "chains.nc", chains=4)
    # What others leave free must not change a seed's result.
    monkeypatch.setattr(standin_cuda.cupy.cuda.runtime, "memGetInfo", lambda: (0, 2**32))
    assert lengths() == (16, 250)
    assert lengths(draws=8) == (4, 8)
    assert lengths(chains=2, draws=8) == (2, 8)
    assert lengths(backend="numpy") == (4, 1000)
    monkeypatch.setattr(memory, "_GPU_THREADS", 8 * len(network()[0].groupby(["lon", "lat"])))
    assert lengths() == (8, 500)


def test_folds_share_their_factorisations_and_score_as_on_numpy(pretend_gpu, monkeypatch):
    batches, factorise = [], lockstep._factorise
    monkeypatch.setattr(lockstep, "_BATCHES_HELD", 1)
    monkeypatch.setattr(
        lockstep, "_factorise", lambda *given: batches.append(len(given[1])) or factorise(*given)
    )
    images, fit_images = [], ImageFit.of
    monkeypatch.setattr(ImageFit, "of", lambda *given: images.append(1) or fit_images(*given))
    with collected_warnings():
        ours, theirs = (
            gf.cross_validate(gf.NSD(), *network(), folds=3, scheme="temporal", backend=name)
            for name in ("cupy", "numpy")
        )
    assert len(images) == 2
    assert batches.count(3) > len(batches) / 2
    np.testing.assert_allclose(ours[["rmspe", "crps"]], theirs[["rmspe", "crps"]], rtol=1e-4)


def test_fits_in_lockstep_may_end_apart_and_a_failure_stops_the_rest(standin_cuda):
    backend, ended = gpu.GpuBackend(standin_cuda), []

    def fit(order, member):
        for _ in range(order - 29):
            lower = member.to_host(
                member.shared_cholesky(member.to_device(4 * np.eye(order)[None]))
            )
        if order == 31:
            raise gf.FitError("planted")
        ended.append(order)
        return lower[0]

    for lower, order in zip(lockstep.in_lockstep(backend, fit, [35, 30]), (35, 30), strict=True):
        np.testing.assert_array_equal(lower, 2 * np.eye(order))
    with pytest.raises(gf.FitError, match="planted"):
        lockstep.in_lockstep(backend, fit, [40, 31, 30])
    assert ended == [30, 35, 30]


@pytest.mark.slow
def test_a_fit_with_the_devices_own_random_numbers_finds_the_same_posterior(pretend_gpu):
    ours, theirs = (
        quick_fit(PUBLISHED, *network(), warmup=100, draws=300, backend=name).diagnostics
        for name in ("numpy", "cupy")
    )
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in (ours, theirs)))
    assert (abs(ours["mean"] - theirs["mean"]) / error).max() < 4.5


@pytest.mark.parametrize("concentration", [1.0, 2.5, 400.5])
def test_the_devices_gamma_variates_follow_their_distribution(backend, concentration):
    rng = backend.random(np.random.SeedSequence(0))
    # Many small draws, which share a pool, and one large one.
    for shape, count in (((4,), 1500), ((300, 20), 1)):
        draws = [backend.to_host(rng.gamma(concentration, shape)) for _ in range(count)]
        assert len(np.unique(draws)) == 6000
        assert stats.kstest(np.ravel(draws), stats.gamma(concentration).cdf).pvalue > 0.002


@pytest.mark.parametrize("order", [2, gpu.SMALL_ORDER + 1])
def test_a_failed_factorisation_shows_though_cupy_leaves_positive_pivots(backend, order):
    for corner, sound in (([[4.0, 1.0], [1.0, 3.0]], True), ([[1.0, 2.0], [2.0, 1.0]], False)):
        matrix = np.eye(order)
        matrix[:2, :2] = corner
        lower = backend.to_host(backend.cholesky(backend.to_device(matrix[None])))
        assert (lower[0].diagonal() > 0).all() == sound


def test_a_fit_too_large_for_the_device_is_refused(pretend_gpu):
    with pytest.raises(gf.InputError, match=r"GPU memory, and there are 1\..*--backend numpy"):
        gf.NSD(n_basis=50, engine="gibbs").fit(*network(stations=100), chains=1000, backend="cupy")


def test_auto_takes_the_gpu_only_for_a_large_job_and_says_why(pretend_gpu, monkeypatch, caplog):
    def chosen(**options):
        caplog.clear()
        with caplog.at_level("INFO", "gpufusion"):
            return quick_fit(PUBLISHED, *network(), backend="auto", **options).settings["backend"]

    assert chosen() == "numpy"
    assert "Using the CPU: the job counts as 360 values" in caplog.text
    monkeypatch.setattr(backends, "GPU_VALUES", 360)
    assert chosen() == "cupy"
    assert "Using the GPU" in caplog.text


@pytest.mark.parametrize(("begun", "limit"), [("cupy", 10**6), ("numpy", 1)])
def test_under_auto_chains_go_on_where_they_were_begun(
    begun, limit, pretend_gpu, monkeypatch, tmp_path
):
    monkeypatch.setattr(backends, "GPU_VALUES", limit)
    for name in (begun, "auto"):
        fit = quick_fit(PUBLISHED, *network(), backend=name, checkpoint=tmp_path / "chains.nc")
        assert fit.settings["backend"] == begun


def test_only_auto_falls_back_when_the_kernels_do_not_compile(
    pretend_gpu, standin_cuda, monkeypatch
):
    def refuse(code):
        raise RuntimeError("nvrtc: error: invalid value for --gpu-architecture")

    monkeypatch.setattr(standin_cuda.cupy, "RawModule", refuse)
    with pytest.warns(gf.DataWarning, match=r"Using the CPU.*gpu-architecture.*cuda12 extra"):
        assert get_backend("auto", 10**9).name == "numpy"
    with pytest.raises(gf.InputError, match="do not compile"):
        get_backend("cupy", 1)


def test_a_gpu_that_is_too_old_leaves_a_cluster_all_its_workers(
    pretend_gpu, standin_cuda, monkeypatch
):
    v100 = SimpleNamespace(compute_capability="70")
    monkeypatch.setattr(standin_cuda.cupy.cuda, "Device", lambda: v100)
    monkeypatch.setattr(connect, "core_count", lambda: 8)
    with pytest.warns(gf.DataWarning, match=r"Using the CPU.* is 7\.0.* for 7\.5.*cuda12 extra"):
        assert connect.Cluster()._usual_workers(connect.Cluster().backend("auto", 10**8)) == 8


def test_a_cluster_chooses_without_opening_a_context(pretend_gpu, monkeypatch):
    monkeypatch.setattr(gpu, "GpuBackend", None)
    monkeypatch.setattr(connect, "core_count", lambda: 8)
    local, on_gpus = connect.Cluster(workers="auto"), connect.Cluster(gpus=True, workers=3)
    assert [local._usual_workers(local.backend("auto", size)) for size in (10**4, 10**8)] == [8, 1]
    assert on_gpus.backend("auto", 10) == "cupy"
    monkeypatch.setitem(sys.modules, "dask_cuda", object())
    with pytest.raises(gf.InputError, match=r"--workers 3 is more than.*at most 2"):
        on_gpus._start(5, "cupy")


def test_a_gpu_fit_opens_without_a_gpu(standin_cuda, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpu, "load_cuda", lambda: standin_cuda)
        fit = quick_fit(PUBLISHED, *network(), backend="cupy")
        fit.save(tmp_path / "fit.nc")
        expected = fit.predict()
    assert expected.attrs["backend"] == "cupy"
    np.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict()["upper"], expected["upper"])


@pytest.mark.slow
def test_every_call_exists_in_the_real_cupy(standin_checks, standin_cuda):
    cupy, linalg = real_module("cupy"), real_module("cupyx.scipy.linalg")
    gpu.GpuBackend(standin_cuda).describe()
    gpu.check_architecture(standin_cuda)
    assert len(LEDGER.calls) > 30
    for name, count, keywords in LEDGER.calls:
        target = reduce(getattr, name.split("."), linalg if name == "solve_triangular" else cupy)
        try:
            signature = inspect.signature(target)
        except (TypeError, ValueError):
            # Ufuncs and compiled classes state their signatures only in their docstrings.
            assert not isinstance(target, cupy.ufunc) or count == target.nin
            assert all(keyword in target.__doc__ for keyword in keywords), name
        else:
            signature.bind(*[None] * count, **dict.fromkeys(keywords))


@pytest.mark.slow
def test_every_array_function_in_the_source_was_run_on_the_stand_in(standin_checks):
    """So the check against the real CuPy covers branches as well as names."""
    written = set()
    for path in Path(gf.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ".xp." in (name := f".{ast.unparse(node.func)}"):
                keywords = tuple(sorted(keyword.arg for keyword in node.keywords))
                if "(" not in name:
                    written.add((name.rpartition(".xp.")[2], keywords))
    assert len(written) > 15
    assert written <= {(name, keywords) for name, _, keywords in LEDGER.calls}


def test_the_real_cupy_accepts_our_triangular_solves():
    """Its argument checks run before it needs a driver."""
    cupy, linalg = real_module("cupy"), real_module("cupyx.scipy.linalg")
    if cupy.cuda.is_available():
        pytest.skip("a real device runs these in test_kernels")

    def array(*shape):
        memory = cupy.cuda.UnownedMemory(4096, 8 * int(np.prod(shape)), None, device_id=0)
        return cupy.ndarray(shape, memptr=cupy.cuda.MemoryPointer(memory, 0))

    for a, b in (((6, 4, 4), (6, 4, 1)), ((6, 4, 4), (6, 4, 2)), ((4, 4), (4, 4))):
        with pytest.raises(cupy.cuda.runtime.CUDARuntimeError):
            linalg.solve_triangular(array(*a), array(*b), trans="T", lower=True)
    with pytest.raises(ValueError):
        linalg.solve_triangular(array(6, 4, 4), array(1, 4, 1), lower=True)


@pytest.mark.slow
def test_doctor_fails_a_device_with_a_wrong_kernel(pretend_gpu, monkeypatch, capsys):
    def wrong(kernel):
        return cuda_source(kernel).replace("i_) - absorbed_)", "i_) - 0.99 * absorbed_)")

    monkeypatch.setattr(gpu, "cuda_source", wrong)
    monkeypatch.setattr(selftest, "CASES", {k: CASES[k] for k in ("NSD-GPP, published", "FRK")})
    with pytest.raises(SystemExit) as stopped:
        main(["doctor"])
    report = capsys.readouterr().out
    assert stopped.value.code == 1
    assert "FAILED: NSD-GPP" in report
    assert "ok: FRK" in report


def test_a_request_for_a_missing_gpu_is_an_error():
    if get_backend("auto").name == "cupy":
        pytest.skip("there is a GPU")
    with pytest.raises(gf.InputError, match=r"No usable GPU.*--backend numpy"):
        gf.NSD().fit(*network(), backend="cupy")
    health = gf.doctor()
    assert health.ok
    assert not health.gpu
    assert "did not run" in str(health)


@pytest.mark.gpu
def test_a_real_device_matches_numpy(real_gpu):
    assert [name for name, error, limit in compare_with_numpy(real_gpu) if not error <= limit] == []


@pytest.mark.parametrize(
    ("gains", "text"),
    [
        ((0.25, 0.5, 2.0), "begins to win at about 10,000 values"),
        ((1.1, 0.5, 8.0), "begins to win at about 3,200 values"),
        ((1.5, 2.0, 3.0), "wins at every size tried, from 10 values"),
        ((0.5, 2.0, 0.9), "does not win at the largest size tried, 100,000 values"),
    ],
)
def test_the_benchmark_finds_where_the_gpu_begins_to_win(gains, text):
    assert text in benchmark.crossover((10, 1000, 100_000), gains)


def test_the_benchmark_runs_a_job_on_both_back_ends(pretend_gpu, monkeypatch, capsys):
    """The times are the stand-in's, and so mean nothing."""
    monkeypatch.setattr(selftest, "CASES", {})
    monkeypatch.setattr(benchmark, "DAYS", 12)
    before = LEDGER.launches
    benchmark.main(["--jobs", "exact", "--sizes", "6"])
    assert LEDGER.launches > before + 500
    assert re.search(r"exact, 6 stations.* times as fast\nexact: The GPU", capsys.readouterr().out)
