"""How far to shrink each channel's slopes, and what each covariate is worth.

Given the other terms, the slopes are a small normal regression. So all this needs only one
factorisation of the observations' covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from gpufusion.backend import get_backend
from gpufusion.fusion.auto.covariate import PARTS, SLOPE_SHARES
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import Coefficients, Equation

_COUNT = len(PARTS)
# The variances, in standard units, that are weighed for a channel's common slope and for its parts'
# differences from that. Each pair is as likely as any other, and all together as likely as none.
_VARIANCES = np.array(list(product(np.geomspace(1e-4, 1.0, 9), np.geomspace(1e-4, 0.3, 8))))
_SWEEPS = 4
# A lone covariate's two variances are not learned.
LONE_VARIANCES = np.array([[1.0, 0.15]])
# The shares of those that are tried, in finding what some of the covariates are worth.
_SHRINKAGES = (1.0, 0.1, 0.01, 0.001)


def slope_covariance(variances: np.ndarray, shares: Sequence[float] = SLOPE_SHARES) -> np.ndarray:
    """Of all the slopes, from each channel's two variances (channels, 2).

    A part's slope is its share of the channel's common one, plus a difference of its own. That is
    the larger where the share is small, and so in doubt.
    """
    together, apart = np.outer(shares, shares), np.diag(max(shares) / np.array(shares))
    return np.asarray(
        block_diag(*(common * together + difference * apart for common, difference in variances))
    )


@dataclass(frozen=True)
class Regression:
    """The response on the channels' parts X (N, k), under the covariance K of all the rest."""

    weights: np.ndarray  # (N,): K^-1 y
    pulls: np.ndarray  # (N, k): K^-1 X
    dates: list[tuple[np.ndarray, np.ndarray]]  # rows (D, c) of dates with c values, and K^-1 there
    score: np.ndarray  # (k,): X'K^-1 y
    information: np.ndarray  # (k, k): X'K^-1 X

    @classmethod
    def of(
        cls, equation: Equation, blocks: Sequence[Observations], logs: np.ndarray
    ) -> "Regression":
        """Any other regression is held at its prior mean."""
        backend, terms = get_backend("numpy"), []
        for term in equation.terms:
            if isinstance(prior := term.prior, Coefficients):
                unit = np.eye(len(prior.mean)) * (term.name == "covariate")
                term = replace(term, prior=Coefficients(prior.mean, unit))
            terms.append(term)
        equation = replace(equation, terms=tuple(terms))
        columns = 1 + np.flatnonzero(equation.slopes.covariance.diagonal())
        likelihood = Likelihood(equation, blocks, backend)
        factors = likelihood.factor(equation.values(logs))
        sides = np.concatenate([block.sides for block in likelihood.blocks])
        solved = np.concatenate([factored.solved[0] for factored in factors])
        dates, first = [], 0
        for data, factored in zip(blocks, factors, strict=True):
            inverse, order = backend.invert_factored(factored.lower)[0], np.argsort(data.date)
            sizes = np.bincount(data.date)[data.date[order]]
            for rows in (order[sizes == size].reshape(-1, size) for size in np.unique(sizes)):
                dates.append((first + rows, inverse[rows[:, :, None], rows[:, None]]))
            first += len(data)
        design, pulls = sides[:, columns], solved[:, columns]
        return cls(solved[:, 0], pulls, dates, design.T @ solved[:, 0], design.T @ pulls)

    def covariance(self, prior: np.ndarray) -> np.ndarray:
        """The slopes' posterior one (k, k), under a ``prior`` one that may be singular."""
        return np.asarray(np.linalg.solve(np.eye(len(prior)) + prior @ self.information, prior))

    def slopes(self, prior: np.ndarray) -> np.ndarray:
        """Their posterior mean, (channels, parts)."""
        return (self.covariance(prior) @ self.score).reshape(-1, _COUNT)

    def error(self, prior: np.ndarray, rows: np.ndarray) -> float:
        """The root mean square error at these ``rows``, each predicted from the other dates."""
        moved = self.pulls @ self.covariance(prior)
        errors = self.weights - moved @ self.score
        for on_date, inverse in self.dates:
            precision = inverse - moved[on_date] @ self.pulls[on_date].transpose(0, 2, 1)
            errors[on_date] = np.linalg.solve(precision, errors[on_date][:, :, None])[:, :, 0]
        return float(np.sqrt(np.mean(errors[rows] ** 2)))

    def shrink(self, start: np.ndarray) -> np.ndarray:
        """Each channel's two variances (channels, 2), or zeros if it is probably of no use.

        They are weighed by their marginal likelihood, a channel at a time. The first is kept. For
        a score b, an information H and a prior covariance V, twice its logarithm is
        ``b'(I + V H)^-1 V b - log |I + V H|``.
        """
        variances = start.copy()
        priors = np.array([slope_covariance(pair[None]) for pair in _VARIANCES])
        for _, k in product(range(_SWEEPS), range(len(start))):
            channel = slice(k * _COUNT, (k + 1) * _COUNT)
            # Integrate out the other channels' slopes, with this one's held at zero.
            variances[k] = 0.0
            taken = self.information[channel] @ self.covariance(slope_covariance(variances))
            score = self.score[channel] - taken @ self.score
            information = self.information[channel, channel] - taken @ self.information[:, channel]
            system = np.eye(_COUNT) + priors @ information
            fit = np.linalg.solve(system, priors) @ score @ score
            logs = (fit - np.linalg.slogdet(system)[1]) / 2
            total = np.logaddexp.reduce(logs)
            if k == 0 or total > np.log(len(logs)):
                variances[k] = np.exp(np.exp(logs - total) @ np.log(_VARIANCES))
        return variances

    def worth(self, variances: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The share by which each covariate cuts the `error`: alone, and beside the rest (L, 2).

        ``loadings`` (L, channels) make each covariate from the channels, so some of the covariates
        allow only the slopes that their rows span. Each such set is shrunk as suits it best, since
        a channel that is of no use beside the others may be of much alone.
        """
        even = slope_covariance(np.tile(LONE_VARIANCES, (len(variances), 1)))
        priors = [slope_covariance(variances), *(share * even for share in _SHRINKAGES)]
        loadings = loadings / (np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)

        with_none = self.error(0 * even, rows)

        def best(chosen: np.ndarray) -> float:
            spanning = loadings[chosen]
            onto = np.kron(np.linalg.pinv(spanning, 1e-6) @ spanning, np.eye(_COUNT))
            return min(with_none, *(self.error(onto @ prior @ onto, rows) for prior in priors))

        with_all = best(np.ones(len(loadings), dtype=bool))
        return np.array(
            [
                [1 - best(only) / with_none, max(1 - with_all / best(~only), 0.0)]
                for only in np.eye(len(loadings), dtype=bool)
            ]
        )
