"""Predictive moments of the exact engine's mixture."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from gpufusion.backend import Array, Backend
from gpufusion.fusion.auto.stored import continued, stored_equation
from gpufusion.fusion.exact.cross import Cross, Piece
from gpufusion.fusion.exact.draws import exact_draws
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.posterior import Conditioning, Posterior
from gpufusion.fusion.samples import Samples
from gpufusion.fusion.terms import Equation, Grid, Values
from gpufusion.output.predictive import Tails
from gpufusion.prepare.problem import Places, Problem

# Values in the whitened covariances of a run of dates, and in all the quadratic forms kept.
_RUN_VALUES, KEPT_VALUES = 2**21, 2**25
# Fewer places at once would leave the products too narrow to be quick.
_FEWEST_PLACES = 32


class _Means:
    """B linear functions of the data, ``covariance x weights + columns x slopes``, in V groups.

    Each row of ``within`` (V, B) weighs the functions of one group, and only those sums are found.
    """

    def __init__(
        self, equation: Equation, cross: Cross, values: Values, weights: np.ndarray,
        slopes: np.ndarray, within: np.ndarray,
    ) -> None:  # fmt: skip
        self._equation, self._cross, self._values = equation, cross, values
        put = cross.backend.to_device
        self._slopes = put(within @ slopes)
        # Each group's M members. A smaller group is padded with others, of no weight.
        size = np.count_nonzero(within, axis=1).max()
        self._members = np.argsort(within == 0, axis=1, kind="stable")[:, :size]
        self._forms = [put(self._grouped(piece, weights, within)) for piece in cross.pieces]
        self._runs = [_runs(piece.active) for piece in cross.pieces]

    def _grouped(self, piece: Piece, weights: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The weighted linear forms of each group, (V, active dates, features or M x features)."""
        cross = self._cross
        forms = cross.linear_forms(piece, self._values, weights)
        # Members that share their features are summed now.
        if len(cross.space(piece, self._values, cross.data.grid.take(slice(1)))) == 1:
            return np.tensordot(within, forms, axes=1)
        # Others' features go side by side. One member at a time, so that there is no third copy.
        (groups, size), (_, dates, features) = self._members.shape, forms.shape
        grouped = np.empty((groups, dates, size, features))
        for (group, k), member in np.ndenumerate(self._members):
            grouped[group, :, k] = within[group, member] * forms[member]
        return grouped.reshape(groups, dates, size * features)

    def at(self, grid: Grid, places: slice) -> Array:
        """(V, T, places)."""
        cross, put = self._cross, self._cross.backend.to_device
        some = grid.take(places)
        shape = some.shape[::-1]
        columns = [np.broadcast_to(x, grid.shape)[places].T for x in self._equation.design(grid)]
        design = put(np.reshape(columns, (len(columns), shape[0] * shape[1])))
        total = (self._slopes @ design).reshape(-1, *shape)
        for piece, forms, runs in zip(cross.pieces, self._forms, self._runs, strict=True):
            if not (space := cross.space(piece, self._values, some)).any():
                continue
            if len(space) > 1:
                space = space[self._members].reshape(len(forms), -1, shape[1])
            active_means, place = forms @ put(space), cross.place(piece, grid)
            for dates, among_active in runs:
                part = active_means[:, among_active]
                if place is not None:
                    part *= put(place[dates, places])
                total[:, dates] += part
        return total


def _runs(active: np.ndarray) -> list[tuple[slice, slice]]:
    """Each run of ``active`` dates, as a slice of all the dates and a slice of the active ones."""
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2).tolist()
    runs, before = [], 0
    for first, last in edges:
        runs.append((slice(first, last), slice(before, before + last - first)))
        before += last - first
    return runs


class _Variance:
    """One `Conditioning`'s conditional variance."""

    def __init__(
        self, equation: Equation, cross: Cross, conditioning: Conditioning, may_keep: int
    ) -> None:
        self._equation, self._cross, self._conditioning = equation, cross, conditioning
        self._slopes = None
        values, _, mixing, pulls = conditioning
        if len(mixing):
            self._slopes = _Means(equation, cross, values, -pulls.T, mixing.T, np.eye(len(mixing)))
        self._active = np.reshape([piece.active for piece in cross.pieces], (-1, len(cross.days)))
        widest = max(int(([cross.width(p) for p in cross.pieces] @ self._active).max()), 1)
        longest = max(_RUN_VALUES // (widest * len(cross.data)), 1)
        changes = np.flatnonzero(np.diff(self._active, axis=1).any(axis=0)) + 1
        edges = np.union1d(np.arange(0, len(cross.days), longest), [*changes, len(cross.days)])
        self.runs = [slice(*ends) for ends in pairwise(edges.astype(int).tolist())]
        self._keeps = len(cross.days) * widest**2 <= may_keep
        self._kept: dict[tuple[int, ...], Array] = {}

    def unexplained(self, grid: Grid, places: slice) -> Array | float:
        """What the slopes' uncertainty adds, (T, places)."""
        if self._slopes is None:
            return 0.0
        moved = self._slopes.at(grid, places)
        return (moved * moved).sum(axis=0)

    def spaces(self, grid: Grid) -> dict[int, Array]:
        """`Cross.space` (features, n) of each piece that reaches these places, by its index."""
        cross = self._cross
        spaces = [cross.space(piece, self._conditioning.values, grid)[0] for piece in cross.pieces]
        return {k: cross.backend.to_device(space) for k, space in enumerate(spaces) if space.any()}

    def _form(self, used: list[int], dates: slice, squared: bool) -> Array:
        """``root k`` for each feature of the ``used`` pieces, (dates, N, features).

        If ``squared``, it is that one's Gram matrix, (dates, features, features).
        """
        cross, key = self._cross, (dates.start, *used)
        if squared and key in self._kept:
            return self._kept[key]
        values, root, *_ = self._conditioning
        parts = [cross.whitened(cross.pieces[k], values, root, dates) for k in used]
        form = cross.backend.xp.concatenate(parts, axis=1).transpose(0, 2, 1)
        if squared:
            form = form.transpose(0, 2, 1) @ form
            if self._keeps:
                self._kept[key] = form
        return form

    def explained(self, grid: Grid, spaces: dict[int, Array], dates: slice) -> np.ndarray:
        """``|root k|^2`` on one of the `runs`, (dates, n)."""
        cross, backend, xp = self._cross, self._cross.backend, self._cross.backend.xp
        used = [k for k in spaces if self._active[k, dates.start]]
        length = dates.stop - dates.start
        if not used:
            return np.zeros((length, len(grid.site)))
        width = sum(len(spaces[k]) for k in used)
        # Squaring the form first pays if there are more observations than features, and more
        # places too, now or in later tiles.
        squared = width < len(cross.data) and (width < len(grid.site) or self._keeps)
        form = self._form(used, dates, squared)
        factors = [cross.place(cross.pieces[k], grid) for k in used]
        step = max(backend.batch_size(length * form.shape[1]), _FEWEST_PLACES)
        batches = []
        for first in range(0, len(grid.site), step):
            places, row = slice(first, first + step), 0
            features = xp.empty((length, width, len(grid.site[places])))
            for k, factor in zip(used, factors, strict=True):
                space = spaces[k][:, places]
                if factor is not None:
                    space = space * backend.to_device(factor[dates, None, places])
                features[:, row : row + len(spaces[k])] = space
                row += len(spaces[k])
            product = form @ features
            product *= features if squared else product
            batches.append(product.sum(axis=1))
        return backend.to_host(xp.concatenate(batches, axis=1))

    def prior(self, grid: Grid) -> np.ndarray | float:
        """(n or 1, T or 1)."""
        values = self._conditioning.values
        return sum(term.own_variance(values, grid)[0] for term in self._equation.processes)


class ExactPredictor:
    # The forms are dear to find, so it takes many places, and shares the work out itself.
    chunk = 2**16

    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        self.problem, self.days, self.backend = problem, days, backend
        equation = self.equation = stored_equation(stored, days.max() > problem.stop)
        posterior = self.posterior = Posterior.from_dataset(stored)
        self._noise_variance = equation.scaler.scale**2 * posterior.noise_variance(equation)
        data = Observations.of(equation, problem)
        if (samples := Samples.from_dataset(stored)) is not None:
            data = replace(data, values=samples.values, count=samples.weight, excess=samples.excess)
        self._data = data
        cross = Cross(equation, data, days, backend)
        likelihood = Likelihood(equation, [data], backend)
        values = equation.values(posterior.logs)
        self._means = _Means(
            equation, cross, values, posterior.weights, posterior.slopes, posterior.within
        )
        may_keep = KEPT_VALUES // len(posterior.group_shares)
        self._variances = [
            _Variance(equation, cross, Conditioning.at(likelihood, logs), may_keep)
            for logs in posterior.typical(equation)
        ]

    def _explained(self, variance: _Variance, grid: Grid) -> np.ndarray:
        spaces = variance.spaces(grid)
        parts = self.backend.map(lambda run: variance.explained(grid, spaces, run), variance.runs)
        return np.concatenate(parts).T

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        ratio, tails = self.equation.noise.at(places.site)
        return self._noise_variance * ratio[:, None], tails

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, T) of a new observation, on the transformed scale."""
        backend, equation, posterior = self.backend, self.equation, self.posterior
        grid = equation.grid(self.problem, places, self.days)
        groups = list(zip(posterior.group_shares.tolist(), self._variances, strict=True))
        # Ahead of the threads, which would each evaluate the regressors.
        variance = np.zeros(grid.shape) + equation.error_variance(grid, posterior.slope_squares)
        for share, group in groups:
            variance += share * (group.prior(grid) - self._explained(group, grid))
        shares = backend.to_device(posterior.group_shares)

        def mix(some: slice) -> np.ndarray:
            means = self._means.at(grid, some)
            flat = means.reshape(len(means), -1)
            mean = shares @ flat
            flat -= mean
            flat *= flat
            between = (shares @ flat).reshape(means.shape[1:])
            between += sum(share * group.unexplained(grid, some) for share, group in groups)
            return backend.to_host(backend.xp.stack([mean.reshape(between.shape), between]))

        # For each place: its means, or the slopes' columns, or every node's features.
        rows = max(len(groups), len(equation.slopes.mean))
        features = len(posterior.shares) * len(self.problem.site_xy)
        step = max(backend.batch_size(max(rows * len(self.days), features)), _FEWEST_PLACES)
        parts = backend.map(mix, [slice(k, k + step) for k in range(0, len(grid.site), step)])
        mean, between = np.concatenate(parts, axis=2).transpose(0, 2, 1)
        mean, variance = equation.scaler.restore_moments(mean, np.maximum(variance + between, 0.0))
        return mean, variance + self.sample_noise(places)[0]

    def draws(self, places: Places, seed: np.random.SeedSequence) -> Iterator[np.ndarray]:
        equation = continued(self.equation, "joint draws")
        backend, sites = self.backend, self.problem.sites
        others = places.take(places.site < 0)
        every = Places(*map(np.concatenate, zip(sites, others, strict=True)))
        rows = np.where(
            places.site < 0, len(sites.site) + np.cumsum(places.site < 0) - 1, places.site
        )
        likelihood = Likelihood(equation, [self._data], backend)
        grid = equation.grid(self.problem, every, self.days)
        return (
            equation.scaler.restore(backend.to_host(values)[rows])
            for values in exact_draws(likelihood, self.posterior, grid, seed)
        )

    def left_out(self, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The noise-free mean and variance (N,) at each observation, without its group of sites.

        The parameters stay as they were fitted. For a group's rows B, and Q as in
        `Likelihood.derivatives`, the values' error has the mean ``Q_BB^-1 (Q r)_B`` and the
        covariance ``Q_BB^-1``. Each of ``groups`` is a mask of the sites.
        """
        equation, data, posterior = self.equation, self._data, self.posterior
        likelihood = Likelihood(equation, [data], self.backend)
        logs = posterior.group_shares @ posterior.typical(equation)
        conditioning = Conditioning.at(likelihood, logs)
        (block,) = likelihood.blocks
        root = self.backend.to_host(conditioning.root)
        left = block.sides[:, 0]
        pull = (root @ left) @ root - conditioning.pulls @ (left @ conditioning.pulls)
        mean, variance = data.values.copy(), -block.covariance.noise(conditioning.values)[0]
        for rows in (group[data.site] for group in groups):
            columns, pulls = root[:, rows], conditioning.pulls[rows]
            covariance = np.linalg.inv(columns.T @ columns - pulls @ pulls.T)
            mean[rows] -= covariance @ pull[rows]
            variance[rows] += covariance.diagonal()
        return equation.scaler.restore_moments(mean, np.maximum(variance, 0.0))
