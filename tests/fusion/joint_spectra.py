"""The joint distribution of the spectral model, from its dense tensor-product design."""

from dataclasses import replace

import numpy as np

from gpufusion.bases.time import curve_statistics
from gpufusion.fusion.sampler.model import Spectra, weigh
from gpufusion.fusion.sampler.spectra import BLOCK, make_block
from tests.fusion.joint import Joint

SOURCES = ("response", "covariate")


class SpectralJoint(Joint):
    """Three and two bands on two spectral functions, with gaps that differ by band."""

    def __init__(self, sites, ranks, **basis):
        super().__init__(False, sites, ranks, chains=4000, **basis)
        self.fixed = np.zeros((1, 2 * self.basis.size, sites))
        self.over_time = {"response": self.design, "covariate": self.covariate_design}
        self.over_bands = {
            "response": self.rng.random((3, 2)),
            "covariate": self.rng.random((2, 2)),
        }
        self.seen = {
            name: 1.0 * (self.rng.random((len(self.over_time[name]), len(bands), sites)) < 0.7)
            for name, bands in self.over_bands.items()
        }
        self.grams = {
            name: np.stack(
                [
                    curve_statistics(self.over_time[name], self.basis.bands, band, band)[0]
                    for band in seen.transpose(1, 2, 0)
                ],
                axis=2,
            )
            for name, seen in self.seen.items()
        }
        block = make_block(self.backend, self.grams["response"], self.bases[0])
        self.model = replace(self.model, block=block)

    def parameters(self):
        state = super().parameters()
        for name, bands in self.over_bands.items():
            shape = (self.chains, len(bands))
            state.precisions[name] = self.rng.gamma(2.0, 1 / self.rates[name], shape)
        state.tuning[BLOCK] = self.rng.uniform(0.3, 1.3, self.chains)
        return state

    def surface(self, state, name):
        """(chains, dates, bands, sites)."""
        design = np.kron(self.over_time[name], self.over_bands[name])
        values = design @ (state.curve if name == "response" else state.covariate)
        return values.reshape(self.chains, *self.seen[name].shape)

    def data(self, state):
        self.values, sources = {}, {}
        for name, seen in self.seen.items():
            mean = self.surface(state, name)
            spread = state.precisions[name][:, None, :, None] ** -0.5
            values = self.values[name] = seen * (mean + spread * self.rng.normal(size=mean.shape))
            sources[name] = Spectra(
                self.grams[name],
                np.einsum("tj,ctbi->cjbi", self.over_time[name], values, order="C"),
                (values**2).sum(axis=(1, 3)),
                seen.sum(axis=(0, 2)).tolist(),
                self.over_bands[name],
            )
        weighted = {k: weigh(self.backend, v, state.precisions[k]) for k, v in sources.items()}
        return replace(self.model, **sources), state._replace(weighted=weighted)

    def check(self, model, state):
        np.testing.assert_allclose(state.curve, self.curve(state), atol=1e-7)
        for name in SOURCES:
            fresh = weigh(self.backend, getattr(model, name), state.precisions[name])
            np.testing.assert_array_equal(state.weighted[name].gram, fresh.gram)

    def terms(self, state):
        terms = {"coefficient": state.scatter, "covariate coefficients": state.covariate / 10}
        terms |= dict(zip(("intercept", "slope"), state.weights, strict=True))
        precisions = {k: v for k, v in state.precisions.items() if k not in SOURCES}
        for name in SOURCES:
            left = self.values[name] - self.seen[name] * self.surface(state, name)
            for band, precision in enumerate(state.precisions[name].T):
                terms[f"{name} {band}"], precisions[f"{name} {band}"] = left[:, :, band], precision
        return terms, precisions
