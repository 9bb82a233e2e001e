"""The sampler's constants and its state, all on the device."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.backend.portable import Array1, Array2, Thread, maximum, portable
from gpufusion.backend.scratch import Scratch
from gpufusion.fusion.sampler.regression import FieldRegression
from gpufusion.fusion.sampler.sums import tensor_gram
from gpufusion.fusion.terms.priors import PRIOR_SHAPE

# The published prior of the covariate's coefficients is N(0, 100).
COVARIATE_PRIOR_PRECISION = 0.01

# Over-relaxation (Adler 1981): a draw lands on the far side of its mean from the last one, with
# this correlation. That offsets the drag of neighbouring basis functions on each other, and of the
# curves on the fields. Much more would flatter the means' ESS at the cost of the intervals'.
RELAXATION = 0.5
# It goes past a draw that lies only this many times as far from the mean as the conditional's.
RELAXED_SPREAD = ((1 - RELAXATION) / (1 + RELAXATION)) ** 0.5

# A thread sums up to this many values itself.
_FEW_TERMS = 1024


def numbered(name: str, k: int) -> str:
    """What covariate k, counted from zero, calls its own ``name``."""
    return f"{name}_{k + 1}" if k else name


class Series(NamedTuple):
    """All that one source's observations say about its curves."""

    gram: Array  # (W, m, n)
    score: Array  # (1, m, n)
    sum_squares: float | Array
    observations: float


class Spectra(NamedTuple):
    """A `Series` of B bands, each with its own precision, on m x q tensor-product functions.

    A site's Gram matrix is a precision-weighted sum of Kronecker products. These are its factors.
    """

    gram: Array  # (W, m, B, n): over time
    score: Array  # (1, m, B, n)
    sum_squares: Array  # (B,)
    observations: Any  # B built-in numbers
    design: Array  # (B, q): the spectral functions at each band


class Likelihood(NamedTuple):
    """One source's log-likelihood, ``precision (score'c - c'gram c / 2)``."""

    gram: Array
    score: Array
    precision: Array  # (C,)


class InterceptBlock(NamedTuple):
    """The intercept's K = m x r leading weights, in axes that the response nearly separates."""

    basis: Array  # (r, n)
    rotation: Array  # (K, K): the axes, in columns
    information: Array  # (1, 1, B, K): from each band, along each axis


class Names(NamedTuple):
    """Of the terms that have a step of their own. Each source's noise is named for the source."""

    scatter: str = "coefficient"
    daily: str = "daily"


class Pattern(NamedTuple):
    """A fixed curve in time whose size persists at each site.

    The size is a spatial field, plus a term of the site's own, plus a slope on ``regressor``.
    """

    name: str
    coefficients: Array  # (m,)
    values: Array  # (T,)
    norms: tuple[float, float]  # the squared lengths of those two
    gram_coefficients: Array  # (m, n): G_i @ coefficients
    information: Array  # (n,): coefficients' G_i coefficients
    regression: FieldRegression  # on the intercept's basis, then the regressor (1, n)


class Window(NamedTuple):
    """The lake-wide series on a run of dates, given the other dates."""

    dates: slice
    pull: Array  # (T, w): the other dates to this window's prior mean
    regression: FieldRegression  # on a root of its prior covariance


class Errors(NamedTuple):
    """The response's noise, where it is not normal or some values are bounds.

    A sound sample's error has the variance

        (floor / p_y + unit x max(exp(eta) x its class - floor, 0)) / count

    The first part is the normal noise that the other steps see, and the rest is a *shift*.
    """

    count: Array  # (T, n), with one in the gaps
    floor: Array  # (n,)
    eta: Array  # (n,): to start from
    unit: float
    classes: Array  # (K, 2): each one's variance and probability
    gross: Array  # (1, T, n): what a gross error adds to a value's density, less its constant
    spread: float  # of the sites' etas, which are known if it is zero
    side: Array | None  # (1, T, n), as in `Problem`
    first: Array  # (1, T, n): the targets to start from
    usual: tuple[float, float] = (1.0, 0.0)  # the two parts' means: of floor, and of the rest
    period: int = 1  # sweeps from one draw to the next


class Shared(NamedTuple):
    """The terms that sites or dates share, which the published model lacks."""

    design: Array  # (T, m)
    functions: Array  # (T, 2): the start and the stop of the functions not zero on each date
    dates: Array  # (m, 2): the start and the stop of the dates on which each is not zero
    response: Array  # (1, T, n), zero in the gaps
    count: Array  # (T, n), over the floor if there are `Errors`
    counts: Array  # (T,): its sum over the sites
    within: Array  # (1,): the sum of squares of pooled observations about their means
    rotation: Array  # (T, r, r): eigenvectors of A diag(count_t) A', in columns
    spectrum: Array  # (T, r): their eigenvalues
    ones: Array  # (T, r): A count_t, rotated
    time_rotation: Array  # (m, m): eigenvectors of design' design, in columns
    time_spectrum: Array  # (m,)
    time_axes: Array  # (m, T): those eigenvectors on the dates
    patterns: tuple[Pattern, ...]
    windows: tuple[Window, ...]


@portable
def _precision(c: Thread, gamma: Array1, rate: float, squares: Array2, out: Array1) -> None:
    total = 0.0
    for k in range(squares.shape[1]):
        total += squares[c, k]
    # A sum of squares that was found as a difference may round to below zero.
    out[c] = gamma[c] / (rate + maximum(total, 0.0) / 2)


@dataclass(frozen=True)
class Model:
    """The posterior to sample.

    ``covariate`` is a `Series` or `Spectra` where its coefficients are unknown and the slope is
    centred on one, as published. Otherwise it holds fixed coefficients (1, m, n), and the slope is
    centred on zero.
    """

    backend: Backend
    response: Series | Spectra
    covariate: Series | Spectra | Array
    fields: tuple[str, ...]  # the intercept, and then the slopes
    regression: FieldRegression
    rates: dict[str, float]
    shared: Shared | None = None
    block: InterceptBlock | None = None  # for spectra
    names: Names = Names()  # noqa: RUF009
    errors: Errors | None = None
    others: tuple[Series, ...] = ()  # further covariates with unknown coefficients, a slope each

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @cached_property
    def scratch(self) -> Scratch:
        return Scratch(self.backend)

    @cached_property
    def zero(self) -> Array:
        """For every chain, (1,)."""
        return self.xp.zeros((1,))

    @cached_property
    def one(self) -> Array:
        """For every chain and basis function, (1, 1)."""
        return self.xp.ones((1, 1))

    @cached_property
    def paired(self) -> bool:
        return isinstance(self.covariate, Series | Spectra)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The bandwidth, the number of basis functions and the number of sites."""
        bands, m, *_, n = self.response.gram.shape
        q = self.response.design.shape[1] if isinstance(self.response, Spectra) else 1
        return bands * q, m * q, n

    def prior(self, name: str) -> tuple[float, float]:
        """The shape and the rate of a precision's Gamma prior."""
        return float(PRIOR_SHAPE), self.rates[name]

    def draw_precision(self, rng: Random, name: str, count: float, squares: Array) -> Array:
        """A precision (C,) given ``count`` normal terms and their ``squares``, (C,) or (C, k)."""
        chains = len(squares)
        shape, rate = self.prior(name)
        if squares.size > chains * _FEW_TERMS:
            squares = squares.sum(axis=1)
        gamma, drawn = rng.gamma(shape + count / 2, (chains,)), self.xp.empty((chains,))
        given = gamma, rate, squares.reshape(chains, -1)
        self.backend.run(_precision, (chains,), *given, drawn)
        return drawn


class Size(NamedTuple):
    """The parts of a `Pattern`'s size."""

    field: Array  # (C, r)
    site: Array  # (C, n)
    slope: Array  # (C, 1)


class Shifts(NamedTuple):
    """The state of the `Errors`."""

    eta: Array  # (C, n)
    value: Array | None  # (C, T, n), if there are bounds: the response, with a value beyond each
    target: Array  # (C, T, n): that less its shift
    # Sums over chains and draws: (5, T, n) of the noise-free value, its square, the error's
    # precision, the error times that, and the chance of a gross one; (3, n) of 1, eta and eta^2.
    by_sample: Array
    by_site: Array


class State(NamedTuple):
    """One point of every chain.

    Steps overwrite the large arrays, which have a value for each site: all but a pattern's size.
    They replace the others, so that those can be recorded as they are.
    """

    curve: Array  # (C, m, n): c
    scatter: Array  # (C, m, n): e, the part of c that is the site's own
    covariate: Array  # (C or 1, m, n): d
    weights: tuple[Array, ...]  # (C, m, r) per field
    values: Array  # (F, C, m, n): each field's weights @ basis
    precisions: dict[str, Array]  # (C,) each, or (C, B) for a source's bands
    score: Array  # (C or 1, m, n): of the response less the lake-wide and daily terms
    tuning: dict[str, Array]  # step sizes and the like, learned in warm-up
    turn: int = 0  # sweeps so far: moves that need not happen every time take turns by it
    binned: bool = False  # whether the fields take the binned move, and not the exact draw
    lake: Array = None  # (C, T)
    daily: Array = None  # (C, T, r)
    sizes: tuple[Size, ...] = ()
    weighted: dict[str, Likelihood] | None = None  # each source's spectra, under `precisions`
    shifts: Shifts | None = None
    others: tuple[Array, ...] = ()  # (C, m, n): d, for each further covariate


def make_series(
    backend: Backend, gram: np.ndarray, score: np.ndarray, sum_squares: float, count: float
) -> Series:
    return Series(
        backend.to_device(gram), backend.to_device(score), float(sum_squares), float(count)
    )


def weigh(backend: Backend, spectra: Spectra, precision: Array) -> Likelihood:
    """Sum the bands under their precisions (C, B)."""
    weighted = precision[:, :, None] * spectra.design
    gram = tensor_gram(backend, spectra.gram, weighted[:, :, :, None] * spectra.design[:, None])
    score = weighted.transpose(0, 2, 1)[:, None] @ spectra.score
    chains = len(precision)
    return Likelihood(gram, score.reshape(chains, -1, gram.shape[3]), backend.xp.ones((chains,)))


def likelihood(model: Model, state: State, source: str) -> Likelihood:
    """Of the ``response`` or the ``covariate``."""
    if state.weighted is not None:
        return state.weighted[source]
    series = getattr(model, source)
    score = state.score if source == "response" else series.score
    return Likelihood(series.gram, score, state.precisions[source])


def with_item(items: tuple[Any, ...], index: int, item: Any) -> tuple[Any, ...]:
    return (*items[:index], item, *items[index + 1 :])
