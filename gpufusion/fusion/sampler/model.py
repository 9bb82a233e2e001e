"""The sampler's constants and its state, all on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.fusion.sampler.regression import FieldRegression
from gpufusion.fusion.terms.priors import PRIOR_SHAPE

# The published prior of the covariate's coefficients is N(0, 100).
COVARIATE_PRIOR_PRECISION = 0.01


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
    """The same for B bands, each with its own precision, on m x q tensor-product functions.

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


class Field(NamedTuple):
    """A spatial field on each basis function. It multiplies the covariate if it is a slope."""

    name: str
    is_slope: bool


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
    classes: tuple[tuple[float, float], ...]  # each one's variance and probability
    gross: Array  # (1, T, n): what a gross error adds to a value's density, less its constant
    spread: float  # of the sites' etas, which are known if it is zero
    side: Array | None  # (1, T, n), as in `Problem`
    first: Array  # (1, T, n): the targets to start from
    usual: tuple[float, float] = (1.0, 0.0)  # the two parts' means: of floor, and of the rest
    period: int = 1  # sweeps from one draw to the next


class Shared(NamedTuple):
    """The terms that sites or dates share, which the published model lacks."""

    design: Array  # (T, m)
    response: Array  # (1, T, n), zero in the gaps
    count: Array  # (T, n), over the floor if there are `Errors`
    scatter: float  # of pooled observations about their means
    rotation: Array  # (T, r, r): eigenvectors of A diag(count_t) A', in columns
    spectrum: Array  # (T, 1, r): their eigenvalues
    ones: Array  # (T, 1, r): A count_t, rotated
    time_rotation: Array  # (m, m): eigenvectors of design' design, in columns
    time_spectrum: Array  # (m, 1)
    patterns: tuple[Pattern, ...]
    windows: tuple[Window, ...]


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
    fields: tuple[Field, ...]  # the intercept first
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

    @property
    def paired(self) -> bool:
        return isinstance(self.covariate, Series | Spectra)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The bandwidth, the number of basis functions and the number of sites."""
        bands, m, *_, n = self.response.gram.shape
        q = self.response.design.shape[1] if isinstance(self.response, Spectra) else 1
        return bands * q, m * q, n

    def draw_precision(self, rng: Random, name: str, count: float, squares: Array) -> Array:
        """A precision (C,) given ``count`` normal terms whose squares sum to ``squares``."""
        draw = rng.gamma(PRIOR_SHAPE + count / 2, squares.shape)
        return draw / (self.rates[name] + 0.5 * squares)

    def log_prior(self, name: str, precision: Array) -> Array:
        """The prior density of the precision's logarithm, less its constant."""
        return PRIOR_SHAPE * self.xp.log(precision) - self.rates[name] * precision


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
    """One point of every chain. Steps never write into a state's arrays."""

    curve: Array  # (C, m, n): c
    scatter: Array  # (C, m, n): e, the part of c that is the site's own
    covariate: Array  # (C or 1, m, n): d
    weights: tuple[Array, ...]  # (C, m, r) per field
    values: Array  # (F, C, m, n): each field's weights @ basis
    precisions: dict[str, Array]  # (C,) each, or (C, B) for a source's bands
    score: Array  # (C or 1, m, n): of the response less the lake-wide and daily terms
    tuning: dict[str, Array]  # step sizes and the like, fixed after warm-up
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
    gram = backend.tensor_gram(spectra.gram, weighted[:, :, :, None] * spectra.design[:, None])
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


def rows_of(model: Model, state: State, names: Sequence[str]) -> Array:
    """The named precisions as (names, C)."""
    return model.xp.concatenate([state.precisions[name] for name in names]).reshape(len(names), -1)
