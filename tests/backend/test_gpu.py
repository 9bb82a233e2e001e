"""The CuPy path without a GPU, and with one where there is one."""

import ast
import importlib
import inspect
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpufusion as gf
from gpufusion import backend as backends
from gpufusion.backend import get_backend, gpu
from gpufusion.cli import main
from gpufusion.cluster import connect
from gpufusion.fusion.downscaler.sampler import DownscalerSampler
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.validation import selftest
from gpufusion.validation.selftest import CASES, compare_with_numpy
from tests.backend.host_cuda import HostKernels, kernel_names
from tests.backend.standin import LEDGER, make_cuda
from tests.helpers import PUBLISHED, missing_tool, network, quick_fit


def real_module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        missing_tool(f"{name} is not installed")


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


def test_whole_fits_match_numpy_draw_by_draw_and_launch_every_kernel(standin_checks):
    assert len(standin_checks) == len(CASES) + 1
    assert [name for name, error, limit in standin_checks if not error <= limit] == []
    assert LEDGER.kernels == set(gpu.KERNELS)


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


def test_a_failed_factorisation_shows_though_cupy_leaves_positive_pivots(backend):
    matrices = np.array([[[4.0, 1.0], [1.0, 3.0]], [[1.0, 2.0], [2.0, 1.0]]])
    for own, sound in zip(matrices, (True, False), strict=True):
        lower = backend.to_host(backend.cholesky(backend.to_device(own[None])))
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


def test_every_call_exists_in_the_real_cupy(standin_checks, standin_cuda):
    cupy, linalg = real_module("cupy"), real_module("cupyx.scipy.linalg")
    gpu.GpuBackend(standin_cuda).describe()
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


def test_doctor_fails_a_device_with_a_wrong_kernel(tmp_path, monkeypatch, capsys):
    source = gpu.kernel_source().replace(
        "scatter[at] -= absorbed;", "scatter[at] -= 0.99 * absorbed;"
    )
    cuda = make_cuda(HostKernels(source, tmp_path))
    monkeypatch.setattr(gpu, "kernel_source", lambda: source)
    monkeypatch.setattr(gpu, "load_cuda", lambda: cuda)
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
