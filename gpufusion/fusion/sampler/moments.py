"""What the predictors share that work from stored draws of the fields and precisions.

Given one draw, a location's curves are Gaussian, so their mean and variance are computed and not
simulated. The moments therefore use no random numbers, and a place and date get the same answer
whatever else is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import cycle

import numpy as np
import xarray as xr

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.backend.base import Normals, by_chain
from gpufusion.bases.time import variance_weights
from gpufusion.fusion.auto.stored import stored_equation
from gpufusion.fusion.sampler.model import COVARIATE_PRIOR_PRECISION
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.spatial import coordinates
from gpufusion.prepare.problem import Places, Problem

# Dates evaluated at once. Each run of them touches only a few B-splines.
_DATE_RUN = 16
# The conditional variance changes little between draws, so this many are enough for it.
_VARIANCE_DRAWS = 100
# A chunk's draws hold about this many values, unless that would leave it fewer places than these.
_CHUNK_VALUES, _FEWEST_PLACES = 2**20, 32

# From the index of a stored draw, as a slice, to all that is drawn at some places.
Drawer = Callable[[slice, Normals], Array]


class CurvePredictor(ABC):
    """What the Gibbs engine's predictors share. S is the number of stored draws."""

    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        self.problem = problem
        self.stored = stored
        self.backend = backend
        self.xp = backend.xp
        self.equation = stored_equation(stored, days.max() > problem.stop)
        self.roles = Roles.of(self.equation)
        self.basis = self.roles.basis
        self.fields = {name: field.basis for name, field in self.roles.fields.items()}
        self.weights = {name: self.upload(name) for name in self.fields}
        self.days, self.design = days, self.basis.evaluate(days)
        self.response_design = self.basis.evaluate(problem.response_days)
        self.variance_weights = variance_weights(self.design, self.basis.bands)
        self.count = stored.sizes["draw"]
        per_place = self.count * max(self.basis.size, _DATE_RUN)
        self.chunk = max(_CHUNK_VALUES // per_place, _FEWEST_PLACES)

    @abstractmethod
    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, T) of a new observation, on the transformed scale.

        The response was seen at all of ``places`` or at none.
        """

    @abstractmethod
    def _drawer(self, places: Places) -> Drawer:
        """Of noise-free values (n, T, ...), in the equation's units."""

    def draws(self, places: Places, seed: np.random.SeedSequence) -> Iterator[np.ndarray]:
        """Each starts from one stored draw, and adds what that leaves open."""
        drawer, normals = self._drawer(places), self.backend.normals(seed.spawn(1)[0])
        order = np.random.default_rng(seed).permutation(self.count).tolist()
        return (
            self.equation.scaler.restore(self.backend.to_host(drawer(slice(k, k + 1), normals)))
            for k in cycle(order)
        )

    def by_kind(self, places: Places, make: Callable[[Places], Drawer]) -> Drawer:
        """From drawers of curves (m, n) that take either sites or other places."""
        kinds = np.flatnonzero(places.site >= 0), np.flatnonzero(places.site < 0)
        groups = [group for group in kinds if len(group)]
        drawers = [make(places.take(group)) for group in groups]
        order = self.backend.to_device(np.argsort(np.concatenate(groups)))

        def draw(k: slice, normals: Normals) -> Array:
            curves = [drawer(k, normals) for drawer in drawers]
            return self.xp.concatenate(curves, axis=1).take(order, axis=1)

        return draw

    def sd(self, name: str, k: slice) -> float:
        """A term's standard deviation in one stored draw."""
        return float(self.stored[f"{name}_precision"].values[k].item() ** -0.5)

    def upload(self, name: str) -> Array:
        return self.backend.to_device(self.stored[name].values.astype(float))

    def mean_variance(self, name: str) -> float:
        """The posterior mean of a precision's inverse."""
        return float((1 / self.stored[f"{name}_precision"].values).mean())

    def points(self, places: Places) -> np.ndarray:
        return coordinates(self.problem, places.xy, self.equation.in_km)

    def precisions(self) -> Array:
        """The (4, S) precisions of a `CurveSystem`."""
        vague = np.full(self.count, COVARIATE_PRIOR_PRECISION)
        names = (f"{name}_precision" for name in ("response", self.roles.scatter.name, "covariate"))
        rows = [self.stored[name].values if name in self.stored else vague for name in names]
        return self.backend.to_device(np.stack([*rows, vague]))

    def condition(self, system: CurveSystem) -> tuple[Array, np.ndarray]:
        """Each draw's conditional mean (S, m, n), and the mean conditional covariance (W, m, n)."""
        some = slice(None, None, max(self.count // _VARIANCE_DRAWS, 1))
        parts = {name: part for name, part in system._asdict().items() if part is not None}
        thinned = CurveSystem(
            **{k: (by_chain(v) if k.endswith("gram") else v)[some] for k, v in parts.items()}
        )._replace(precisions=system.precisions[:, some])
        covariance = self.backend.curve_covariance(thinned).mean(axis=0)
        return self.backend.solve_curves(system).values[0], self.backend.to_host(covariance)

    def draw_curves(self, system: CurveSystem, normals: Normals) -> Array:
        """c (m, n), from the system of one stored draw."""
        noise = normals((system.n_series, *system.mean.shape))
        return self.backend.solve_curves(system, noise).values[0, 0]

    def curve_variance(self, covariance: np.ndarray) -> np.ndarray:
        """Banded covariance (W, m, n) to variance (n, T)."""
        return (self.variance_weights @ covariance.reshape(-1, covariance.shape[-1])).T

    def deviations(self, curves: Array) -> Iterator[tuple[slice, Array]]:
        """The draws' values (dates, S, n) about their mean, for each run of dates."""
        _, m, n = curves.shape
        centred = self.xp.ascontiguousarray((curves - curves.mean(axis=0)).transpose(1, 0, 2))
        for first in range(0, len(self.days), _DATE_RUN):
            dates = slice(first, first + _DATE_RUN)
            used = np.flatnonzero(self.design[dates].any(axis=0))
            rows = slice(int(used[0]), int(used[-1]) + 1)
            design = self.backend.to_device(self.design[dates, rows])
            yield dates, (design @ centred.reshape(m, -1)[rows]).reshape(-1, self.count, n)

    def spread(self, deviations: list[Array]) -> np.ndarray:
        """The variance (n, T) over draws, from each run's `squares`."""
        return self.backend.to_host(self.xp.concatenate(deviations)).T / max(self.count - 1, 1)

    def squares(self, deviation: Array) -> Array:
        return self.backend.dots(deviation, deviation, axis=1)

    def mean_curve(self, curves: Array) -> np.ndarray:
        return (self.design @ self.backend.to_host(curves.mean(axis=0))).T
