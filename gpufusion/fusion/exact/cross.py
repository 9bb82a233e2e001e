"""The covariance between new values and the observations, without ever forming it.

For place s, date t and observation j it is a sum of *pieces*, each of the form

    time[t, date_j] x space[s, site_j] x place(s, t) x observed[j]

So on one date it is linear in a place's *features*, ``space[s, :] x place(s, t)``, which number
only the sites. A mean is a linear form in them and a variance a quadratic one. Those forms are
found once a date, and then the cost of a map does not depend on the number of observations.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import Equation, Grid, Lake, Reach, Term, Values

# Values in a matrix between new and observed dates, over all settings.
_TIME_VALUES = 2**21


class Strand(NamedTuple):
    """One column of one term."""

    term: Term
    wanted: np.ndarray  # (T,): its time factor on the new dates
    observed: np.ndarray  # (the response's dates,)


class Piece(NamedTuple):
    """Strands that share their reach and their place factor."""

    reach: Reach
    strands: list[Strand]
    source: tuple[Term, int] | None  # the term and column that give the place factor, if any
    observed: np.ndarray  # (N,): that factor at the observations

    @property
    def active(self) -> np.ndarray:
        """On which of the new dates it is not zero, (T,)."""
        return np.asarray(np.any([strand.wanted != 0 for strand in self.strands], axis=0))


def make_pieces(equation: Equation, data: Observations, days: np.ndarray) -> list[Piece]:
    wanted = replace(data.grid.take(slice(1)), days=days)
    pieces: dict[tuple[Reach, tuple[Term, int] | None], Piece] = {}
    for term in equation.processes:
        for k, (new, old) in enumerate(
            zip(term.columns(wanted), term.columns(data.grid), strict=True)
        ):
            source, observed = None, np.ones(len(data))
            if old.place is not None:
                source, observed = (term, k), data.gather([old.place])[0]
            piece = pieces.setdefault((term.reach, source), Piece(term.reach, [], source, observed))
            times = [
                np.ones(len(grid.days)) if column.time is None else column.time
                for column, grid in ((new, wanted), (old, data.grid))
            ]
            piece.strands.append(Strand(term, *times))
    return [piece for piece in pieces.values() if piece.active.any()]


class Cross:
    """Between the observations and any places on one set of ``days``."""

    def __init__(
        self, equation: Equation, data: Observations, days: np.ndarray, backend: Backend
    ) -> None:
        self.data, self.days, self.backend = data, days, backend
        self.pieces = make_pieces(equation, data, days)

    def width(self, piece: Piece) -> int:
        """How many features it has."""
        return 1 if isinstance(piece.reach, Lake) else len(self.data.grid.site)

    def space(self, piece: Piece, values: Values, grid: Grid) -> np.ndarray:
        """(B or 1, features, n)."""
        if isinstance(piece.reach, Lake):
            return np.ones((1, 1, len(grid.site)))
        return piece.reach.between(values, self.data.grid, grid)

    def place(self, piece: Piece, grid: Grid) -> np.ndarray | None:
        """(T, n), or ``None`` for ones."""
        if piece.source is None:
            return None
        term, k = piece.source
        return np.broadcast_to(np.asarray(term.columns(grid)[k].place), grid.shape).T

    def linear_forms(self, piece: Piece, values: Values, weights: np.ndarray) -> np.ndarray:
        """The covariance times ``weights`` (B, N), as (B, T, features) on the active dates."""
        table, days = self.data.to_table(weights * piece.observed), self.days[piece.active]
        table = table.sum(axis=2, keepdims=True) if isinstance(piece.reach, Lake) else table
        forms = np.zeros((len(weights), len(days), table.shape[2]))
        step = max(_TIME_VALUES // (len(weights) * table.shape[1]), 1)

        def fill(dates: slice) -> None:
            for term, wanted, observed in piece.strands:
                time = term.shape.between(values, days[dates], self.data.grid.days)
                scaled = table * (term.variance.of(values) * observed[:, None])
                forms[:, dates] += wanted[piece.active][dates, None] * (time @ scaled)

        self.backend.map(fill, [slice(k, k + step) for k in range(0, len(days), step)])
        return forms

    def whitened(self, piece: Piece, values: Values, root: Array, dates: slice) -> Array:
        """``root`` (N, N) times the covariance, for each feature: (dates, features, N).

        ``values`` is one setting, and ``root`` is lower triangular.
        """
        data, xp = self.data, self.backend.xp
        time = sum(
            term.variance.of(values)[0]
            * term.shape.between(values, self.days[dates], data.grid.days)[0]
            * np.outer(wanted[dates], observed)
            for term, wanted, observed in piece.strands
        )
        cross = self.backend.to_device(np.take(time, data.date, axis=1) * piece.observed)
        edges = np.searchsorted(data.site, np.arange(self.width(piece))).tolist()
        whitened = xp.zeros((len(cross), len(edges), len(data)))
        # The observations are sorted by site, so each feature has a run of them.
        for k, (first, last) in enumerate(pairwise([*edges, len(data)])):
            whitened[:, k, first:] = cross[:, first:last] @ root[first:, first:last].T
        return whitened
