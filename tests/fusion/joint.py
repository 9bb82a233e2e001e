"""Exact draws of parameters and data together, written from the model and not from the sampler.

Every chain is an independent replicate with data of its own.
"""

import itertools
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.spatial.distance import cdist

from gpufusion.backend import get_backend
from gpufusion.bases.time import TimeBasis, curve_statistics
from gpufusion.fusion.sampler.binned import BinnedRegression
from gpufusion.fusion.sampler.build import PatternSpec, make_shared
from gpufusion.fusion.sampler.fields import BINNED
from gpufusion.fusion.sampler.model import Model, Series, Size, State
from gpufusion.fusion.sampler.regression import FieldRegression

FIELDS = ("intercept", "slope")
RATES = {"response": 0.6, "coefficient": 0.5, "intercept": 0.8, "slope": 0.1}
SHARED_RATES = {
    "daily": 0.7,
    "offset_field": 0.9,
    "offset_site": 0.4,
    "amplitude_field": 0.3,
    "amplitude_site": 0.5,
}


class Joint:
    def __init__(self, shared, sites, ranks, basis="bspline", size=5, chains=6000, binned=None):
        rng = self.rng = np.random.default_rng(7)
        self.is_shared, self.chains, self.backend = shared, chains, get_backend("numpy")
        self.basis = TimeBasis(basis, size, 0, 60, period=45)
        days = np.sort(rng.choice(61, 6, replace=False))
        self.design = self.basis.evaluate(days)
        self.covariate_design = self.basis.evaluate(np.arange(0, 61, 10))
        self.count = (rng.random((6, sites)) < 0.75) * 1.0
        self.count[2, 0] = 2.0
        self.count = self.weights(self.count)
        self.covariate_count = (rng.random((7, sites)) < 0.8) * 1.0
        self.bases = [rng.normal(size=(r, sites)) / np.sqrt(r) for r in ranks]
        self.rates = RATES | (SHARED_RATES if shared else {"covariate": 3.0})
        self.fixed = rng.normal(size=(1, size, sites))
        self.lake_covariance = 0.5 + np.exp(-cdist(days[:, None], days[:, None]) / 20)
        self.patterns = [
            PatternSpec("offset", self.basis.constant, rng.normal(size=sites)),
            PatternSpec("amplitude", rng.normal(size=size), np.zeros(sites)),
        ]
        terms = None
        if shared:
            terms = make_shared(
                self.backend,
                design=self.design,
                response=self.count,
                count=self.count,
                within=0.0,
                basis=self.bases[0],
                patterns=self.patterns,
                lake_covariance=self.lake_covariance,
                window=4,
            )
        regression = FieldRegression(self.backend, self.bases)
        if binned:
            # Several sites share each patch, and the data count ``binned`` times in the mass.
            with mock.patch("gpufusion.fusion.sampler.binned._PATCHES_PER_KNOT", 1):
                regression.binned = BinnedRegression(regression, self.bases, rng.random((sites, 2)))
            regression.binned._products = [
                binned * products for products in regression.binned._products
            ]
        self.model = Model(
            backend=self.backend,
            response=Series(np.empty((self.basis.bands, size, sites)), *[None] * 3),
            covariate=self.fixed,
            fields=FIELDS,
            regression=regression,
            rates=self.rates,
            shared=terms,
        )

    def weights(self, count):
        """Of the normal noise, given each cell's count."""
        return count

    def normal(self, precision, *shape):
        spread = np.reshape(precision, (-1, *[1] * len(shape))) ** -0.5
        return spread * self.rng.normal(size=(self.chains, *shape))

    def curve(self, state):
        """The response's coefficients, rebuilt from their parts."""
        intercept, slope = (w @ basis for w, basis in zip(state.weights, self.bases, strict=True))
        total = intercept + (slope + (not self.is_shared)) * state.covariate + state.scatter
        for spec, size in zip(self.patterns, state.sizes, strict=False):
            amount = size.field @ self.bases[0] + size.site + size.slope * spec.regressor
            total = total + spec.coefficients[:, None] * amount[:, None]
        return total

    def dated(self, state):
        return state.lake[:, :, None] + state.daily @ self.bases[0] if self.is_shared else 0.0

    def parameters(self):
        p = {name: self.rng.gamma(2.0, 1 / rate, self.chains) for name, rate in self.rates.items()}
        (_, m, n), r = self.fixed.shape, len(self.bases[0])
        weights = tuple(
            self.normal(p[field], m, len(basis))
            for field, basis in zip(FIELDS, self.bases, strict=True)
        )
        tuning = {name: self.rng.choice([-0.8, 0.8], self.chains) for name in p}
        for field, w in zip(FIELDS, weights, strict=True):
            tuning[field] = self.rng.normal(0.5, 1.0, w.shape)
        if self.model.regression.binned:
            tuning[BINNED] = self.rng.uniform(0.3, 1.5, (self.chains, m))
        state = State(
            curve=None,
            scatter=self.normal(p["coefficient"], m, n),
            covariate=self.fixed if self.is_shared else self.normal(0.01, m, n),
            weights=weights,
            values=np.stack([w @ basis for w, basis in zip(weights, self.bases, strict=True)]),
            precisions=p,
            score=None,
            tuning=tuning,
        )
        if self.is_shared:
            state = state._replace(
                lake=self.normal(1.0, 6) @ np.linalg.cholesky(self.lake_covariance).T,
                daily=self.normal(p["daily"], 6, r),
                sizes=tuple(
                    Size(
                        self.normal(p[f"{spec.name}_field"], r),
                        self.normal(p[f"{spec.name}_site"], n),
                        self.normal(1.0, 1),
                    )
                    for spec in self.patterns
                ),
            )
        return state._replace(curve=self.curve(state))

    def _observe(self, design, count, mean, precision):
        """Up to two observations per cell: their series, means and squares about those."""
        raw = np.stack([mean + self.normal(precision, *count.shape) for _ in range(2)])
        used = np.stack([count >= 1, count >= 2])[:, None]
        means = (raw * used).sum(axis=0) / np.maximum(count, 1)
        gram = curve_statistics(design, self.basis.bands, count.T, count.T)[0]
        squares = (raw**2 * used).sum(axis=(0, 2, 3))
        series = Series(gram, design.T @ (means * count), squares, count.sum())
        return series, means, ((raw - means) ** 2 * used).sum(axis=(0, 2, 3))

    def data(self, state):
        """Fresh data given the parameters: the model that holds them, and the state to match."""
        p, mean = state.precisions, self.design @ state.curve + self.dated(state)
        response, self.y, self.y_within = self._observe(
            self.design, self.count, mean, p["response"]
        )
        model = replace(self.model, response=response)
        if self.is_shared:
            shared = model.shared._replace(response=self.y, within=self.y_within)
            return replace(model, shared=shared), state._replace(score=self.score(state))
        mean = self.covariate_design @ state.covariate
        covariate, self.x, _ = self._observe(
            self.covariate_design, self.covariate_count, mean, p["covariate"]
        )
        return replace(model, covariate=covariate), state._replace(score=response.score)

    def score(self, state):
        return self.design.T @ (self.count * (self.y - self.dated(state)))

    def check(self, model, state):
        """What a state holds twice over must still agree."""
        np.testing.assert_allclose(state.curve, self.curve(state), atol=1e-7)
        np.testing.assert_allclose(state.score, self.score(state), atol=1e-7)

    def terms(self, state):
        """Each normal term of the model, and the precisions of those that have one."""
        p = state.precisions
        residual = (self.y - self.design @ state.curve - self.dated(state)) * np.sqrt(self.count)
        terms = {"response": residual, "coefficient": state.scatter}
        terms |= dict(zip(FIELDS, state.weights, strict=True))
        if self.is_shared:
            whitened = np.linalg.solve(np.linalg.cholesky(self.lake_covariance), state.lake.T).T
            terms |= {"daily": state.daily, "lake": whitened}
            for spec, size in zip(self.patterns, state.sizes, strict=True):
                terms |= {f"{spec.name}_{part}": v for part, v in size._asdict().items()}
        else:
            left = (self.x - self.covariate_design @ state.covariate) * self.covariate_count
            terms |= {"covariate": left, "covariate coefficients": state.covariate / 10}
        return terms, p

    def statistics(self, state):
        """Light-tailed functions of parameters and data, (chains,) each."""
        terms, p = self.terms(state)
        statistics = {f"log {name} precision": np.log(value) for name, value in p.items()}
        statistics |= {f"log {name} precision, squared": np.log(v) ** 2 for name, v in p.items()}
        standard = {}
        for name, values in terms.items():
            flat = values.reshape(self.chains, -1)
            z = standard[name] = flat * np.sqrt(np.reshape(p.get(name, 1.0), (-1, 1)))
            statistics[f"{name}, size"] = np.log((flat**2).sum(axis=1))
            statistics[f"{name}, standard size"] = (z**2).sum(axis=1)
            statistics[f"{name}, sum"] = z.sum(axis=1)
            statistics[f"{name}, sum squared"] = z.sum(axis=1) ** 2
        sums = {name: z.sum(axis=1) for name, z in standard.items()}
        for second, first in itertools.combinations(sums, 2):
            statistics[f"{first} x {second}"] = sums[first] * sums[second]
        return statistics

    def z_scores(self, steps, rounds=4):
        """How far ``steps`` move each statistic's mean, in standard errors.

        Correct steps leave the joint distribution as it was, so every score is standard normal.
        """
        stream, moved = self.backend.random(np.random.SeedSequence(11)), {}
        for first in range(rounds):
            model, state = self.data(self.parameters())
            before = self.statistics(state)
            # Moves take turns, and the last could hide an error in the one before.
            for turn, step in itertools.product(range(first, first + 4), steps):
                state = step(model, state._replace(turn=turn), stream, 0.0)
            self.check(model, state)
            for name, after in self.statistics(state).items():
                moved.setdefault(name, []).append(after - before[name])
        changes = {name: np.concatenate(parts) for name, parts in moved.items()}
        return {
            n: c.mean() / c.std() * np.sqrt(len(c)) for n, c in changes.items() if c.std() > 1e-9
        }
