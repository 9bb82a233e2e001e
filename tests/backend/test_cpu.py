import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numba
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from gpufusion.backend import cpu_normal, get_backend
from gpufusion.backend.base import single_threaded_blas

FIT = """
import hashlib, warnings, gpufusion as gf
warnings.simplefilter("ignore")
lake = gf.simulate("reflectance")
for preset, knots in (("auto", 30), ("published", 25), ("published", "all")):
    model = gf.NSD(preset=preset, knots=knots, engine="gibbs")
    fit = model.fit(lake.response[:14], lake.covariate[:14], warmup=10, draws=10, backend="numpy")
    print(hashlib.sha1(fit.predict()["upper"].values.tobytes()).hexdigest())
lake = gf.simulate("lake")
fit = gf.NSD().fit(lake.response, lake.covariate, backend="numpy")
print(hashlib.sha1(fit.predict()["upper"].values.tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_results_do_not_depend_on_the_thread_count():
    def fit(threads):
        names = ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
        environment = os.environ | dict.fromkeys(names, threads) | {"OMP_WAIT_POLICY": "passive"}
        return subprocess.check_output([sys.executable, "-c", FIT], env=environment, text=True)

    single = fit("1")
    assert len(single.split()) == 4
    assert fit("3") == single


def large_solve(_=None):
    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    ones = np.ones((1, 2, 4, 80))
    return (
        get_backend("numpy").solve_kernels(np.eye(80)[None], ones, ones[0], 0 * ones[0])[0].mean()
    )


def test_kernels_may_be_called_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(large_solve, range(40))) == pytest.approx([0.5] * 40)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is only usual on Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_kernels_work_after_a_fork():
    large_solve()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(large_solve).get(timeout=120) == pytest.approx(0.5)


@pytest.mark.parametrize("in_runs", [False, True])
def test_normal_variates_are_normal_out_into_the_tails(in_runs):
    rng, shape = get_backend("numpy").random(np.random.SeedSequence(5)), (2000, 4000)
    draws = (2 * rng.fill(np.full(shape, np.nan), 0.5) if in_runs else rng.normal(shape)).ravel()
    assert len(np.unique(draws[::64])) == len(draws) // 64
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 181), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * len(draws)
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-3
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(len(draws))


@pytest.mark.parametrize("shape", [(40, 90, 3000), (40, 3000, 90)])
def test_a_long_product_is_cut_up_without_changing_it(shape):
    rng, (rows, terms, columns) = np.random.default_rng(0), shape
    left, right = rng.normal(size=(rows, terms)), rng.normal(size=(terms, columns))
    out = np.zeros((rows, 2, columns))
    get_backend("numpy").product(left, right, out[:, 1])
    np.testing.assert_allclose(out, np.stack([0 * out[:, 0], left @ right], axis=1), atol=1e-10)


def test_the_compiled_bit_generator_is_numpys():
    bits = np.random.SFC64(3)
    state, words = bits.state["state"]["state"], []
    for _ in range(20):
        word, *rest = cpu_normal._advance(*state)
        state = np.array(rest, dtype=np.uint64)
        words.append(word)
    assert words == bits.random_raw(20).view(np.int64).tolist()


def test_overlapping_fits_keep_blas_on_one_thread_until_the_last_ends():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ExitStack() as second:
        with single_threaded_blas():
            second.enter_context(single_threaded_blas())
        assert threads() == {1}
        second.close()
        assert threads() == {2}
