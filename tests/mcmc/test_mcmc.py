import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal, stats

import gpufusion as gf
from gpufusion.backend import get_backend
from gpufusion.backend.portable import Array1, Array2, Thread, exp, portable
from gpufusion.mcmc import diagnostics
from gpufusion.mcmc.loop import Sampling, run
from gpufusion.mcmc.moves import LATTICE_POINTS, lattice_draw, lattice_point


def autoregressive(rho, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 200, *shape[2:]))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


def test_ess_and_geweke_are_calibrated_on_an_autoregression():
    table = diagnostics.summarise({"monitored": autoregressive(0.6, (4, 1000, 300))})
    assert table["ess"].median() == pytest.approx(4000 * 0.4 / 1.6, rel=0.07)
    assert table["geweke_z"].std() == pytest.approx(1.0, abs=0.12)


@pytest.mark.parametrize("length", [200, 201])
def test_rhat_and_ess_are_arvizs(length):
    draws = np.exp(autoregressive(0.8, (4, length, 5))) * np.arange(1, 5)[:, None, None]
    table, by_quantity = diagnostics.summarise({"monitored": draws}), np.moveaxis(draws, 2, 0)
    np.testing.assert_allclose(table["rhat"], array_stats.rhat(by_quantity), rtol=1e-4)
    np.testing.assert_allclose(table["ess"], array_stats.ess(by_quantity))


def test_each_kind_of_failure_is_named_with_a_remedy():
    good = autoregressive(0.0, (4, 1000, 3))
    drifting = good + (np.arange(1000) < 100)[:, None] * 0.4
    cases = {"R-hat": good + np.arange(4)[:, None, None], "ESS": good[:, :50], "Geweke": drifting}
    assert diagnostics.warning_text(diagnostics.summarise({"monitored": good}), 500, 1000) is None
    for name, draws in cases.items():
        text = diagnostics.warning_text(diagnostics.summarise({"monitored": draws}), 500, 1000)
        assert name in text
        assert "--draws 4000" in text
    stuck = diagnostics.summarise({"monitored": good, "p": np.ones((4, 1000))})
    assert "not every precision" in diagnostics.warning_text(stuck, 500, 1000)


def test_one_chain_still_gets_an_rhat():
    drifting = autoregressive(0.0, (1, 1000)) + np.linspace(0, 3, 1000)
    assert diagnostics.summarise({"p": drifting})["rhat"].item() > 1.2


@portable
def shift_log_gamma(
    c: Thread, start: Array1, uniforms: Array2, logs: Array2, shift: Array1
) -> None:
    for k in range(LATTICE_POINTS):
        moved = start[c] + 0.1 * lattice_point(uniforms, c, k)
        logs[c, k] = 2 * moved - exp(moved)
    shift[c] = 0.1 * lattice_draw(uniforms, c, logs)


def test_the_lattice_move_keeps_its_target():
    rng, count = np.random.default_rng(0), 20_000
    start, uniforms, shift = (
        np.log(rng.gamma(2.0, size=count)),
        rng.random((2, count)),
        np.empty(count),
    )
    logs = np.empty((count, LATTICE_POINTS))
    get_backend("numpy").run(shift_log_gamma, (count,), start, uniforms, logs, shift)
    assert shift.std() > 0.4
    assert stats.kstest(np.exp(start + shift), stats.gamma(2).cdf).pvalue > 0.01


class Autoregression:
    """Its state is the values and the number of sweeps so far."""

    backend, work = get_backend("numpy"), 1e6

    def __init__(self, rho, offset=lambda sweeps: 0.0):
        self.rho, self.offset = rho, offset

    def start(self, rng, chains):
        return rng.normal((chains, 2)), 0

    def sweep(self, state, rng, adapt):
        values, sweeps = state
        return self.rho * values + np.sqrt(1 - self.rho**2) * rng.normal(values.shape), sweeps + 1

    def review(self, state):
        return state

    def trace(self, state):
        return {"p": state[0][:, 0], "monitored": state[0] + self.offset(state[1])}

    def snapshot(self, state):
        return {"sweeps": np.full(len(state[0]), float(state[1]))}


def test_sampling_goes_on_until_it_has_converged_and_keeps_evenly_spread_draws():
    result = run(Autoregression(0.95), Sampling())
    assert result.draws > 3000
    assert result.trace["monitored"].shape == (4, result.draws, 2)
    assert not diagnostics.shortfalls(result.diagnostics)
    assert len(result.kept["sweeps"]) == 1000
    assert (
        stats.kstest(
            result.kept["sweeps"], stats.uniform(result.warmup, result.draws).cdf
        ).statistic
        < 0.02
    )


def test_given_lengths_are_kept_to():
    result = run(Autoregression(0.95), Sampling(chains=3, warmup=7, draws=123))
    assert (result.warmup, result.trace["p"].shape) == (7, (3, 123))


def test_a_late_arrival_becomes_warm_up():
    result = run(
        Autoregression(0.0, lambda sweeps: np.eye(4, 1) * 9.0 * (sweeps < 900)), Sampling()
    )
    assert result.warmup >= 900
    assert result.draws <= 1500
    assert not diagnostics.shortfalls(result.diagnostics)


def test_chains_in_different_modes_are_given_up_early():
    result = run(Autoregression(0.0, lambda sweeps: np.eye(4, 1) * 9.0), Sampling())
    assert result.draws < 4000
    assert diagnostics.shortfalls(result.diagnostics)


def test_numerical_failure_is_an_error():
    with pytest.raises(gf.FitError, match="numerical precision"):
        run(Autoregression(0.0, lambda sweeps: np.nan if sweeps > 70 else 0.0), Sampling())
