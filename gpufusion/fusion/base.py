"""What every fusion model shares: reading, aligning and sampling options, and `fit`."""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from gpufusion._choices import KM_PER_UNIT, PRESETS, TRANSFORMS
from gpufusion._errors import ConvergenceWarning, InputError, warn
from gpufusion._progress import stage
from gpufusion.backend import Backend, check_backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.fusion.estimate import Estimate
from gpufusion.fusion.findings import describe_covariates, describe_suspects
from gpufusion.fusion.result import Fit
from gpufusion.io.read import Data, input_files
from gpufusion.mcmc.checkpoint import Checkpoint, saved_identity
from gpufusion.mcmc.loop import CHAINS, Sampling
from gpufusion.prepare import checks
from gpufusion.prepare.align import align
from gpufusion.prepare.covariates import Covariates, read_sources
from gpufusion.prepare.dates import Dates
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.shortages import shortages
from gpufusion.prepare.wavelengths import Wavelengths

log = logging.getLogger(__name__)

_OLD_CHECKPOINT = (
    "The checkpoint's chains leave out the censored values, so this fit does too. Delete it to "
    "start afresh and use them."
)


# The least that each of these settings may be.
_LEAST = {"chains": 1, "warmup": 0, "draws": 8, "seed": 0}


def checked_sampling(settings: Mapping[str, Any]) -> dict[str, int]:
    """Those of the sampling settings that are set, as whole numbers. Others are passed over."""
    return {
        name: checks.whole(name, settings[name], least)
        for name, least in _LEAST.items()
        if settings.get(name) is not None
    }


def make_sampling(
    chains: int | None, warmup: int | None, draws: int | None, seed: int, progress: bool
) -> Sampling:
    given = checked_sampling({"chains": chains, "warmup": warmup, "draws": draws})
    return Sampling(
        chains=given.get("chains", CHAINS),
        flexible=chains is None and draws is None,
        warmup=given.get("warmup"),
        draws=given.get("draws"),
        seed=checks.whole("seed", seed, _LEAST["seed"]),
        progress=progress,
    )


def _choose_backend(name: str, problem: Problem, saved_as: dict[str, Any] | None) -> Backend:
    """Under ``auto``, a checkpoint's chains go on where they were begun, whatever their size."""
    begun_on = saved_as.get("backend") if saved_as and name == "auto" else None
    if not begun_on:
        return get_backend(name, problem.size)
    return get_backend("numpy" if begun_on == "numpy" else name, None)


@dataclass(frozen=True, kw_only=True)
class FusionModel(checks.Description, ABC):
    """A frozen description of a model. `fit` returns a new object."""

    transform: str = "none"
    covariate_transform: str | tuple[str, ...] = "none"
    max_distance_km: float | None = None
    xy_units: str | None = None
    preset: str = "auto"

    def __post_init__(self) -> None:
        checks.one_of("transform", self.transform, TRANSFORMS)
        given = self.covariate_transform
        transforms = tuple(given) if isinstance(given, list | tuple) and given else (given,)
        for name in transforms:
            checks.one_of("covariate_transform", name, TRANSFORMS)
        object.__setattr__(
            self, "covariate_transform", transforms if len(transforms) > 1 else transforms[0]
        )
        checks.one_of("preset", self.preset, PRESETS)
        checks.one_of("xy_units", self.xy_units, (None, *KM_PER_UNIT))
        checks.require_positive(self, "max_distance_km")

    @abstractmethod
    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate: ...

    @property
    def _takes_bounds(self) -> bool:
        return False

    @property
    def _may_be_exact(self) -> bool:
        return False

    def _check_sources(self, problem: Problem) -> None:
        if problem.others:
            names = ", ".join(layer.attrs["name"] for layer in problem.layers)
            raise InputError(
                f"--model {self.name} takes one covariate, and there are {len(problem.layers)}: "
                f"{names}. Use --model nsd, or keep one."
            )
        if problem.spectral:
            raise InputError(
                f"--model {self.name} fuses one variable, and the sources hold spectra. Use "
                "--model nsd, or read one band."
            )

    def _align(
        self,
        response: Data,
        covariate: Covariates,
        at: Dates | None = None,
        wavelengths: Wavelengths | None = None,
        imaged: bool = True,
    ) -> Problem:
        """Only ``auto`` is ever ``imaged``."""
        imaged = imaged and self.preset == "auto"
        return align(
            *read_sources(response, covariate, self.transform, self.covariate_transform, imaged),
            imaged=imaged,
            at=at,
            wavelengths=wavelengths,
            max_distance_km=self.max_distance_km,
            xy_units=self.xy_units,
        )

    def _bounds_note(self, problem: Problem) -> str:
        return (
            f"--model {self.name} --preset {self.preset} cannot use censored values, and leaves "
            f"out {problem.bounds.sum()} of {problem.observations}. That biases the maps away "
            "from the limits, and narrows the intervals. The default model uses them."
        )

    def _identity(
        self, problem: Problem, uncensored: Problem, sampling: Sampling, backend: Backend
    ) -> dict[str, Any]:
        """All that decides the draws, which a checkpoint must share to be resumed."""
        lengths = {name: getattr(sampling, name) for name in ("chains", "warmup", "draws", "seed")}
        identity = self._changed() | lengths
        identity |= {"backend": backend.name, "inputs": uncensored.digest()}
        if self._takes_bounds and problem.side is not None:
            identity["bounds"] = problem.digest()
        if problem.imaged:
            identity["imaged"] = True
        # Only one engine writes checkpoints, so naming it changes no draw.
        identity.pop("engine", None)
        return identity

    def _fit(
        self, problem: Problem, sampling: Sampling, backend: Backend
    ) -> tuple[Fit, tuple[str, ...]]:
        self._check_sources(problem)
        if self.preset != "auto":
            # Models that are compared share one problem.
            problem = replace(problem, imaged=False, detours=None)
        with single_threaded_blas(), stage("Fitting the model"):
            estimate = self._estimate(problem, sampling, backend)
        settings = {"model": self.name, **asdict(self), "max_distance_km": problem.max_distance_km}
        settings |= estimate.settings | {"seed": sampling.seed, "backend": backend.name}
        fit = Fit(problem, estimate.stored, settings, estimate.posterior, estimate.diagnostics)
        return fit, estimate.notes

    def fit(
        self,
        response: Data,
        covariate: Covariates,
        *,
        at: Dates | None = None,
        wavelengths: Wavelengths | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        seed: int = 0,
        backend: str = "auto",
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_seconds: float = 60.0,
    ) -> Fit:
        """Fit the model.

        Args:
            response: The sparse, trusted source: whatever `gpufusion.read` takes or returns.
            covariate: The dense source, or a list of them. Predictions are made at the locations
                of the first. Beside a response of one variable, each band is a covariate.
            at: The dates that `Fit.predict` and `Fit.save` use by default: a list, or a step
                such as ``"1MS"``. Every date in any source if unset. Dates beyond the data
                widen the fitted range, with a warning.
            wavelengths: For spectra, the same in nm: a list, or ``"412:680:1"``. The response's
                bands if unset.
            chains: Independent chains, from dispersed starts. Four if unset, but on a GPU `NSD`
                runs up to 16 shorter ones, unless ``draws`` is set.
            warmup: Sweeps discarded per chain. Chosen from the problem's size if unset.
            draws: Draws per chain. If unset, sampling goes on until the diagnostics pass.
            seed: With the back end, fixes the result.
            backend: ``"numpy"``, ``"cupy"``, or ``"auto"`` for a GPU if the job is large.
            progress: Show progress on standard error.
            checkpoint: A file to save the chains in. If it exists, the fit goes on from it, and
                gives what an unbroken one would. One from other inputs or settings is refused.
            checkpoint_seconds: The least time between saves.

        Raises:
            InputError: The data or settings cannot be used, or a requested GPU is missing.
            FitError: The computation failed.

        Warns:
            ConvergenceWarning: R-hat, ESS or Geweke's test falls short.
            DataWarning: Data were left out, or deserve a look.
        """
        sampling = make_sampling(chains, warmup, draws, seed, progress)
        check_backend(backend)
        checks.positive("checkpoint_seconds", checkpoint_seconds)
        # Chains that were begun without the image model go on without it.
        saved_as = None if checkpoint is None else saved_identity(checkpoint)
        imaged = saved_as is None or "imaged" in saved_as
        problem = self._align(response, covariate, at, wavelengths, imaged)
        self._check_sources(problem)
        device = _choose_backend(backend, problem, saved_as)
        if saved_as and sampling.flexible and device.name == "cupy":
            sampling = replace(sampling, chains=max(saved_as.get("chains", 0), sampling.chains))

        uncensored = problem if problem.side is None else problem.without(problem.bounds)
        uses_bounds = self._takes_bounds
        if checkpoint is not None:
            identity = self._identity(problem, uncensored, sampling, device)
            saved = Checkpoint(checkpoint, checkpoint_seconds, identity)
            sampling = replace(sampling, checkpoint=saved)
            uses_bounds = "bounds" in saved.identity
        if problem.side is not None and not uses_bounds:
            warn(_OLD_CHECKPOINT if self._takes_bounds else self._bounds_note(problem))
            problem = uncensored

        fit, notes = self._fit(problem, sampling, device)
        fit._inputs = input_files(response, covariate)
        # With too few samples the covariate seems useless, whatever it is worth.
        for note in shortages(problem) or notes:
            warn(note)
        if text := describe_suspects(fit.suspects, problem, self.transform):
            warn(text)
        for line in describe_covariates(fit.settings):
            log.info(line)
        if summary := fit._checks():
            log.info(summary)
        if text := fit._shortfall():
            warn(text, ConvergenceWarning)
        return fit
