"""The steps that only spectra need."""

import numpy as np

from gpufusion.backend import Array, Backend, CurveSystem, Random
from gpufusion.fusion.sampler.model import InterceptBlock, Model, State, weigh, with_item
from gpufusion.fusion.sampler.sums import band_residual, explained_squares, tensor_gram
from gpufusion.mcmc.moves import (
    inner,
    metropolis,
    newton_log_ratio,
    newton_spread,
    per_chain,
    project,
)

BLOCK = "intercept block"
# The block's axes come from one dense eigendecomposition, of at most this size.
_MOST_AXES = 1000
# A step beyond one over-relaxes.
_LONGEST_STEP = 1.3


def draw_band_precisions(model: Model, state: State, rng: Random, name: str, curve: Array) -> State:
    """Draw the precision of each of one source's bands, given its coefficients (C, m q, n).

    Each is ``Gamma(shape + the band's observations / 2, rate + their squared residuals / 2)``.
    """
    xp = model.xp
    spectra = getattr(model, name)
    chains = len(curve)
    width, m, bands, n = spectra.gram.shape
    # Each band's curves are those of one more set of sites.
    curves = (spectra.design @ curve.reshape(chains, m, -1, n)).reshape(chains, m, -1)
    score = spectra.score.reshape(-1, m, bands * n)
    explained = explained_squares(model.backend, spectra.gram.reshape(width, m, -1), score, curves)
    squares = spectra.sum_squares - explained.reshape(chains, bands, n).sum(axis=2)
    drawn = [
        model.draw_precision(rng, name, count, xp.ascontiguousarray(squares[:, band]))
        for band, count in enumerate(spectra.observations)
    ]
    precision = xp.stack(drawn, axis=1)
    assert state.weighted is not None
    return state._replace(
        precisions=state.precisions | {name: precision},
        weighted=state.weighted | {name: weigh(model.backend, spectra, precision)},
    )


def make_block(backend: Backend, gram: np.ndarray, basis: np.ndarray) -> InterceptBlock:
    """From the response's factors over time (W, m, B, n) and the intercept's basis (r, n)."""
    width, m, bands, _ = gram.shape
    basis = basis[: max(_MOST_AXES // m, 1)]
    r = len(basis)

    def information(weights: np.ndarray) -> np.ndarray:
        dense = np.zeros((m, r, m, r))
        for k, j in np.ndindex(width, m):
            if j >= k:
                dense[j, :, j - k] = dense[j - k, :, j] = (basis * weights[k, j]) @ basis.T
        return dense.reshape(m * r, m * r)

    rotation = np.linalg.eigh(information(gram.sum(axis=2)))[1]
    along = [(rotation * (information(gram[:, :, b]) @ rotation)).sum(axis=0) for b in range(bands)]
    arrays = basis, rotation, np.maximum(along, 0.0)[None, None]
    return InterceptBlock(*map(backend.to_device, arrays))


def draw_intercept(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Move the intercept on all basis functions at once, with c following it.

    Tensor-product functions overlap so much that one at a time they barely move. The proposal is
    the exact conditional if the bands share their gaps, and a Metropolis test covers the rest.

    The conditional of the weights w, on the basis A and with the precision p, is Gaussian. With the
    bands weighted in G and the score, the gradient of its log is ``g = (score - G c) A' - p w``.
    The proposal is that of `newton_spread`, whose P keeps only the diagonal in the block's axes.
    """
    assert model.block is not None and state.weighted is not None
    backend, xp = model.backend, model.xp
    basis, rotation, information = model.block
    name, design = model.fields[0], model.response.design  # type: ignore[union-attr]
    chains, size, _ = state.curve.shape
    r = len(basis)
    q = design.shape[1]
    gram, score, _ = state.weighted["response"]
    products = state.precisions["response"][:, :, None, None] * design[:, :, None] * design[:, None]
    precisions = xp.ones((4, chains))
    precisions[1] = state.precisions[name]
    zeros = xp.zeros((chains, q, len(rotation)))
    system = CurveSystem(tensor_gram(backend, information, products), zeros, zeros, precisions)

    def gradient(curve: Array, weights: Array) -> Array:
        """Of the log density along the block's axes, (C, q, K)."""
        total = project(band_residual(backend, gram, score, curve), basis.T)
        total -= per_chain(state.precisions[name], weights) * weights
        by_band = total.reshape(chains, -1, q, r).transpose(0, 2, 1, 3)
        return project(by_band.reshape(chains, q, -1), rotation)

    step, weights = state.tuning[BLOCK], state.weights[0].copy()
    before = gradient(state.curve, weights[:, :, :r])
    noise = per_chain(newton_spread(xp, step), zeros) * rng.normal((1, *zeros.shape))
    forward = backend.solve_curves(system._replace(score=per_chain(step, before) * before), noise)
    move = project(forward.values[0], rotation.T).reshape(chains, q, -1, r)
    move = move.transpose(0, 2, 1, 3).reshape(chains, size, r)
    change = project(move, basis)
    after = gradient(state.curve + change, weights[:, :, :r] + move)
    log_ratio = newton_log_ratio(
        step,
        inner(backend, forward.values[0], before + after),
        forward.explained.sum(axis=1) / (step * step),
        backend.solve_curves(system._replace(score=after)).explained.sum(axis=1),
    )
    accepted, step = metropolis(xp, rng, log_ratio, step, adapt)
    change *= per_chain(accepted, change)
    weights[:, :, :r] += per_chain(accepted, move) * move
    state.curve[...] += change
    state.values[0] += change
    return state._replace(
        weights=with_item(state.weights, 0, weights),
        tuning=state.tuning | {BLOCK: xp.minimum(step, _LONGEST_STEP)},
    )
