"""Nonparametric statistical downscaling."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.backend import Backend
from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.covariate import fit_channels
from gpufusion.fusion.auto.declare import covariate_notes, in_basis_form, pilot_slopes
from gpufusion.fusion.auto.equation import MOST_BASIS_FUNCTIONS
from gpufusion.fusion.auto.rough import ties_note, wild_bounds
from gpufusion.fusion.auto.setup import set_up
from gpufusion.fusion.base import FusionModel
from gpufusion.fusion.by_exact import by_exact
from gpufusion.fusion.by_gibbs import by_gibbs
from gpufusion.fusion.costs import exact_is_faster
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.estimate import Estimate
from gpufusion.fusion.legacy import covariate, parts  # noqa: F401  (older checkpoints name these)
from gpufusion.fusion.memory import Sizes, check_exact_memory, check_memory, most_chains
from gpufusion.fusion.published import declare_published, published_sizes
from gpufusion.fusion.result import Fit
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.spectra.reduction import Reduction
from gpufusion.fusion.spectra.split import Split, leading_settings
from gpufusion.mcmc.checkpoint import Checkpoint
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare.problem import Problem

# The published precisions are quoted in papers. Auto's are a means to the maps.
_PRECISION_BUDGETS = {"published": 4e10, "auto": 1e10}


@dataclass(frozen=True, kw_only=True)
class NSD(NsdSettings, FusionModel):
    """Nonparametric statistical downscaling, full or with a Gaussian predictive process.

    Each location's two series are curves in one basis, and the response's coefficients are
    regressed on the covariate's with an intercept and a slope that vary over the lake. Settings
    left as ``None`` are chosen by the preset.

    Args:
        transform: ``"none"``, ``"log"``, or for spectra ``"area"``: of the response.
        covariate_transform: The same for every covariate, or a list with one for each.
        max_distance_km: The farthest a station may lie from its pixel. Two pixel widths if unset.
        xy_units: ``"m"`` or ``"km"``, for projected coordinates that do not declare theirs.
        preset: ``"auto"`` sets itself up from the data and does not depend on their units.
            ``"published"`` is the papers' model.
        basis: ``"bspline"`` or ``"fourier"``.
        n_basis: Basis functions over time: at least 4 B-splines, or an odd number of Fourier terms.
        period_days: The period of the Fourier basis.
        n_spectral_basis: For spectra, functions over wavelength: at least 4 B-splines under
            ``published``, and components learned from the data under ``auto``.
        knots: The number of spatial knots, or ``"all"`` for one at every site (the full NSD).
        correlation: ``"exponential"``, ``"matern32"`` or ``"matern52"``.
        decay: Spatial decay per unit of the input's own coordinates, as published.
        range_km: Instead of ``decay``, the distance at which correlation falls to 0.05.
        slope_decay: The slope's ``decay``, where it differs from the intercept's.
        slope_range_km: The slope's ``range_km``, where it differs from the intercept's.
        prior_rate: B in a Gamma(2, B) prior on every precision. Under ``auto`` it applies to
            the standardised data.
        engine: ``"exact"`` solves the ``auto`` preset by dense algebra, and ``"gibbs"`` samples
            it. ``"auto"`` takes the faster for the data's size, and Gibbs for ``published``.
        noise: ``"auto"`` allows heavy tails, gross errors and a variance for each station, and
            ``"normal"`` has one variance. The ``published`` preset's noise is always normal.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.NSD(transform="log", covariate_transform="log").fit(samples, images)
        >>> list(fit.predict(["2021-03-01"]))
        ['estimate', 'log_sd', 'lower', 'upper']
    """

    name: ClassVar[str] = "nsd"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_nsd(self.preset)

    @property
    def _takes_bounds(self) -> bool:
        return self.preset == "auto"

    @property
    def _may_be_exact(self) -> bool:
        return self.preset == "auto" and self.engine != "gibbs"

    @property
    def _robust(self) -> bool:
        return self.preset == "auto" and self.noise == "auto"

    def _fit(
        self, problem: Problem, sampling: Sampling, backend: Backend
    ) -> tuple[Fit, tuple[str, ...]]:
        if self._robust and (wild := wild_bounds(problem)).any():
            # Only a number can be a gross error.
            problem = replace(problem, side=problem.side * ~wild)
        return super()._fit(problem, sampling, backend)

    def _check_sources(self, problem: Problem) -> None:
        if problem.spectral and problem.others and self.preset == "published":
            raise InputError(
                "The published model of spectra takes one covariate. Keep one, or use "
                "--preset auto."
            )
        if self.n_spectral_basis and not problem.spectral:
            raise InputError(
                "--n-spectral-basis is set, but the sources have no bands. Leave it out, or read "
                "the bands with a pattern such as --response-var 'Rw*'."
            )

    def _check_basis(self, problem: Problem) -> None:
        dates = len(np.union1d(problem.response_days, problem.covariate_days))
        # The priors can hold up a basis as large as any that `auto` chooses, however few the data.
        most = max(dates + 3, MOST_BASIS_FUNCTIONS)
        if (self.n_basis or 0) > most:
            raise InputError(
                f"--n-basis {self.n_basis} is more than the data can support: the two sources have "
                f"only {dates} dates between them. Use at most {most}, or leave it out."
            )

    def _is_exact(self, split: Split, backend: Backend) -> bool:
        if not self._may_be_exact:
            return False
        if self.engine == "auto" and not exact_is_faster(self, split.problems[0]):
            return False
        try:
            check_exact_memory(split.problems[0], len(split.problems), backend)
        except InputError:
            if self.engine == "exact":
                raise
            return False
        return True

    def _chains_in_memory(
        self,
        split: Split,
        sampling: Sampling,
        backend: Backend,
        basis: TimeBasis,
        knots: int | str,
        spectral_size: int = 1,
    ) -> int:
        """How many chains to run with this basis and knots. Refuses if they would not fit."""
        problem = split.problems[0]
        sizes = Sizes(
            chains=sampling.chains,
            functions=spectral_size * basis.size,
            bandwidth=spectral_size * basis.bands,
            knots=len(problem.site_xy) if isinstance(knots, str) else knots,
            shared=self.preset == "auto",
            copies=len(split.problems),
            errors=self._robust or (self._takes_bounds and problem.side is not None),
        )
        # A rough fit's chains are as short as they can be already.
        if sampling.flexible and not sampling.rough:
            sizes = sizes._replace(chains=most_chains(problem, sizes, backend))
        check_memory(problem, sizes, backend)
        return sizes.chains

    def _declare(
        self, split: Split, sampling: Sampling, backend: Backend
    ) -> tuple[list[Declared], int]:
        """Each part's model for the Gibbs engine, and the number of chains, if there is memory."""
        problem = split.problems[0]
        chains_in_memory = partial(self._chains_in_memory, split, sampling, backend)
        basis, spectral_size, knots = published_sizes(self, problem)
        if self.preset == "published":
            chains = chains_in_memory(basis, knots, spectral_size)
            return [declare_published(self, problem)], chains

        # The least that the pilot could choose, so as not to run it in vain.
        allowed = [chains_in_memory(replace(basis, size=self.n_basis or 4), knots)]

        def check(chosen_basis: TimeBasis, chosen_knots: int) -> None:
            allowed.append(chains_in_memory(chosen_basis, chosen_knots))

        channels = fit_channels(problem, backend)
        setups = (set_up(self, part, channels) for part in split.problems)
        declared = [in_basis_form(self, setup, pilot_slopes(setup), check) for setup in setups]
        return declared, min(allowed)

    def _split(self, problem: Problem) -> Split:
        if not problem.spectral or self.preset == "published":
            return Split(problem)
        return Split(problem, Reduction.fit(problem, self.n_spectral_basis))

    def _resumed(self, problem: Problem, checkpoint: Checkpoint) -> tuple[Split, list[Declared]]:
        """The model that a checkpoint's chains belong to."""
        if checkpoint.model is not None:
            split = Split.from_dataset(problem, checkpoint.model)
            return split, [Declared.from_dataset(part) for part in split.parts(checkpoint.model)]
        if self.preset == "published":
            return Split(problem), [declare_published(self, problem)]
        from gpufusion.fusion.legacy.checkpoints import declare_as_released

        return declare_as_released(self, problem, checkpoint.saved or {})

    def _solve(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate:
        if sampling.checkpoint and sampling.checkpoint.saved and self.engine != "exact":
            split, declared = self._resumed(problem, sampling.checkpoint)
        else:
            split = self._split(problem)
            if self._is_exact(split, backend):
                return by_exact(self, split, sampling, backend)
            declared, chains = self._declare(split, sampling, backend)
            sampling = replace(sampling, chains=chains)
            if sampling.checkpoint:
                sampling.checkpoint.identity["chains"] = chains
        for k, one in enumerate(declared):
            subject = f"{self.preset}{split.subject(k)}"
            sampling.announce(f"NSD ({subject}) on {backend.name}, sampled: {one.describe()}.")
        return by_gibbs(split, declared, sampling, backend, _PRECISION_BUDGETS[self.preset])

    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate:
        if self._robust and (note := ties_note(problem)):
            estimate = replace(self, noise="normal")._estimate(problem, sampling, backend)
            settings = estimate.settings | {"noise": "normal"}
            return estimate._replace(settings=settings, notes=(note, *estimate.notes))
        self._check_knots(len(problem.site_xy))
        self._check_basis(problem)
        sampling.announce(
            f"Setting up NSD from {problem.observations} values of the response, and the "
            f"covariate on {counted(len(problem.covariate_days), 'date[s]')}."
        )
        estimate = self._solve(problem, sampling, backend)
        names = ", ".join(layer.attrs["name"] for layer in problem.layers)
        return estimate._replace(notes=covariate_notes(leading_settings(estimate.settings), names))
