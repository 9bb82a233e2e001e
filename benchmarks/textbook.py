"""The papers' Gibbs sweep in plain NumPy: loops over sites and coefficients, cached products."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.garda import PRIOR_RATE, Garda


class Textbook:
    def __init__(self, lake: Garda, seed: int) -> None:
        self.design = lake.design
        self.values = {"y": lake.response.values.T, "x": lake.covariate.values.T}
        self.gram = self.design.T @ self.design
        self.scores = {name: values @ self.design for name, values in self.values.items()}
        c, d = (np.linalg.solve(self.gram, score.T).T for score in self.scores.values())
        self.begin(c, d, lake.correlations, seed)

    def begin(
        self, c: np.ndarray, d: np.ndarray, correlations: tuple[np.ndarray, np.ndarray], seed: int
    ) -> None:
        """Start from these coefficients (n, m)."""
        self.rng, self.c, self.d = np.random.default_rng(seed), c, d
        cross, among = correlations
        self.knot_precision = np.linalg.inv(among)
        self.kriging = cross @ self.knot_precision
        self.kriging_gram = self.kriging.T @ self.kriging
        self.full = len(cross) == len(among)
        self.a, self.b = np.zeros((2, len(among), c.shape[1]))
        self.p = dict.fromkeys(("y", "x", "c", "a", "b"), 1.0)

    def data_terms(self, name: str, i: int) -> tuple[np.ndarray, np.ndarray]:
        """What one source adds to the precision and the linear term at location i."""
        return self.p[name] * self.gram, self.p[name] * self.scores[name][i]

    def residuals(self, name: str, curves: np.ndarray) -> tuple[int, float]:
        """Their count and their sum of squares."""
        return self.values[name].size, np.sum((self.values[name] - curves @ self.design.T) ** 2)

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
            gram, score = self.data_terms("y", i)
            c[i] = self.normal(gram + p["c"] * eye, score + p["c"] * (alpha[i] + beta[i] * d[i]))
            gram, score = self.data_terms("x", i)
            linear = score + p["c"] * beta[i] * (c[i] - alpha[i])
            d[i] = self.normal(gram + np.diag(0.01 + p["c"] * beta[i] ** 2), linear)
        totals = {
            "y": self.residuals("y", c),
            "x": self.residuals("x", d),
            "c": (c.size, np.sum((c - alpha - beta * d) ** 2)),
            "a": (self.a.size, np.sum(self.a * (self.knot_precision @ self.a))),
            "b": (self.b.size, np.sum(self.b * (self.knot_precision @ self.b))),
        }
        for name, (count, squares) in totals.items():
            p[name] = self.rng.gamma(2 + count / 2, 1 / (PRIOR_RATE + squares / 2))

    def record(
        self, sites: np.ndarray, rows: np.ndarray, warmup: int, draws: int
    ) -> tuple[np.ndarray, float]:
        """The curves of ``sites`` at basis ``rows`` (draws, points), and the seconds for them."""
        for _ in range(warmup):
            self.sweep()
        start, values = time.perf_counter(), []
        for _ in range(draws):
            self.sweep()
            values.append((self.c[sites] * rows).sum(axis=1))
        return np.array(values), time.perf_counter() - start


def run_chain(
    lake: Garda, monitored: tuple[np.ndarray, np.ndarray], warmup: int, draws: int, seed: int
) -> tuple[np.ndarray, float]:
    with threadpool_limits(1):
        sampler, (sites, months) = Textbook(lake, seed), monitored
        return sampler.record(sites, sampler.design[months], warmup, draws)
