"""The same model under NumPyro's NUTS: whitened fields, sufficient statistics, a chain per core."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

from benchmarks.garda import PRIOR_RATE, Garda


def run_chains(
    lake: Garda, monitored: tuple[np.ndarray, np.ndarray], chains: int, warmup: int, draws: int
) -> tuple[np.ndarray, float]:
    """The monitored values (chains, draws, points), and the seconds spent after warm-up."""
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()
    design, (cross, among), (sites, months) = lake.design, lake.correlations, monitored
    basis = np.linalg.solve(np.linalg.cholesky(among), cross.T).T
    (n, r), m, gram = basis.shape, design.shape[1], design.T @ design

    def likelihood(data: np.ndarray, coefficients: jax.Array, precision: jax.Array) -> jax.Array:
        fitted = jnp.sum(coefficients * (coefficients @ gram - 2 * (data @ design)))
        return 0.5 * data.size * jnp.log(precision) - 0.5 * precision * (np.sum(data**2) + fitted)

    def model() -> None:
        p = {name: numpyro.sample(f"p_{name}", dist.Gamma(2.0, PRIOR_RATE)) for name in "yxcab"}

        def standard(name: str, rows: int) -> jax.Array:
            return numpyro.sample(name, dist.Normal().expand((rows, m))) / jnp.sqrt(p[name])

        d = numpyro.sample("d", dist.Normal(0.0, 10.0).expand((n, m)))
        c = basis @ standard("a", r) + (1 + basis @ standard("b", r)) * d + standard("c", n)
        numpyro.factor("y", likelihood(lake.response.values.T, c, p["y"]))
        numpyro.factor("x", likelihood(lake.covariate.values.T, d, p["x"]))
        numpyro.deterministic("monitored", (c[sites] * design[months]).sum(axis=1))

    mcmc = MCMC(
        NUTS(model), num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False
    )
    mcmc.warmup(jax.random.key(0))
    jax.block_until_ready(mcmc.post_warmup_state)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if "/compile/" in event else None
    )
    start = time.perf_counter()
    mcmc.run(jax.random.key(1))
    values = np.asarray(mcmc.get_samples(group_by_chain=True)["monitored"])
    return values, time.perf_counter() - start - sum(compiling)
