"""The papers' Gibbs sweep in plain NumPy: loops over sites and coefficients, cached products."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.garda import PRIOR_RATE, Garda


class Textbook:
    def __init__(self, lake: Garda, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.design = lake.design
        self.y, self.x = lake.response.values.T, lake.covariate.values.T
        self.gram = self.design.T @ self.design
        self.hy, self.hx = self.y @ self.design, self.x @ self.design
        cross, among = lake.correlations
        self.knot_precision = np.linalg.inv(among)
        self.kriging = cross @ self.knot_precision
        self.kriging_gram = self.kriging.T @ self.kriging
        self.full = lake.knots is None
        self.c = np.linalg.solve(self.gram, self.hy.T).T
        self.d = np.linalg.solve(self.gram, self.hx.T).T
        self.a, self.b = np.zeros((2, len(among), len(self.gram)))
        self.p = dict.fromkeys(("y", "x", "c", "a", "b"), 1.0)

    def normal(self, precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
        covariance = np.linalg.inv(precision)
        return covariance @ linear + np.linalg.cholesky(covariance) @ self.rng.standard_normal(
            len(linear)
        )

    def sweep(self) -> None:
        p, c, d, kriging = self.p, self.c, self.d, self.kriging
        (n, m), eye = c.shape, np.eye(c.shape[1])
        for j in range(m):
            left = c[:, j] - (1 + kriging @ self.b[:, j]) * d[:, j]
            precision = p["a"] * self.knot_precision + p["c"] * self.kriging_gram
            self.a[:, j] = self.normal(precision, p["c"] * kriging.T @ left)
            left = c[:, j] - kriging @ self.a[:, j] - d[:, j]
            scaled = kriging * d[:, j, None]
            gram = np.diag(d[:, j] ** 2) if self.full else scaled.T @ scaled
            self.b[:, j] = self.normal(
                p["b"] * self.knot_precision + p["c"] * gram, p["c"] * scaled.T @ left
            )
        alpha, beta = kriging @ self.a, 1 + kriging @ self.b
        for i in range(n):
            linear = p["y"] * self.hy[i] + p["c"] * (alpha[i] + beta[i] * d[i])
            c[i] = self.normal(p["y"] * self.gram + p["c"] * eye, linear)
            linear = p["x"] * self.hx[i] + p["c"] * beta[i] * (c[i] - alpha[i])
            d[i] = self.normal(p["x"] * self.gram + np.diag(0.01 + p["c"] * beta[i] ** 2), linear)
        totals = {
            "y": (self.y.size, np.sum((self.y - c @ self.design.T) ** 2)),
            "x": (self.x.size, np.sum((self.x - d @ self.design.T) ** 2)),
            "c": (c.size, np.sum((c - alpha - beta * d) ** 2)),
            "a": (self.a.size, np.sum(self.a * (self.knot_precision @ self.a))),
            "b": (self.b.size, np.sum(self.b * (self.knot_precision @ self.b))),
        }
        for name, (count, squares) in totals.items():
            p[name] = self.rng.gamma(2 + count / 2, 1 / (PRIOR_RATE + squares / 2))


def run_chain(
    lake: Garda, monitored: tuple[np.ndarray, np.ndarray], warmup: int, draws: int, seed: int
) -> tuple[np.ndarray, float]:
    """The monitored values (draws, points), and the seconds spent after warm-up."""
    with threadpool_limits(1):
        sampler, (sites, months), values = Textbook(lake, seed), monitored, []
        for _ in range(warmup):
            sampler.sweep()
        start = time.perf_counter()
        for _ in range(draws):
            sampler.sweep()
            values.append((sampler.c[sites] * sampler.design[months]).sum(axis=1))
        return np.array(values), time.perf_counter() - start
