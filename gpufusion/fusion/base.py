"""What every fusion model shares: reading, aligning and sampling options, and `fit`."""

import logging
import os
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from typing import ClassVar

from gpufusion._choices import KM_PER_UNIT, PRESETS, TRANSFORMS
from gpufusion._errors import ConvergenceWarning, InputError, warn
from gpufusion.backend import Backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.fusion.estimate import Estimate
from gpufusion.fusion.result import Fit
from gpufusion.io.read import Data, input_files
from gpufusion.mcmc.checkpoint import Checkpoint
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare import checks
from gpufusion.prepare.align import align
from gpufusion.prepare.area import area_transform
from gpufusion.prepare.dates import Dates
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.shortages import shortages
from gpufusion.prepare.source import make_source
from gpufusion.prepare.wavelengths import Wavelengths

log = logging.getLogger(__name__)


def make_sampling(
    chains: int, warmup: int | None, draws: int | None, seed: int, progress: bool
) -> Sampling:
    return Sampling(
        chains=checks.whole("chains", chains, 1),
        warmup=None if warmup is None else checks.whole("warmup", warmup, 0),
        draws=None if draws is None else checks.whole("draws", draws, 8),
        seed=checks.whole("seed", seed, 0),
        progress=progress,
    )


@dataclass(frozen=True, kw_only=True)
class FusionModel(checks.Description, ABC):
    """A frozen description of a model. `fit` returns a new object."""

    _takes_spectra: ClassVar[bool] = False

    transform: str = "none"
    covariate_transform: str = "none"
    max_distance_km: float | None = None
    xy_units: str | None = None
    preset: str = "auto"

    def __post_init__(self) -> None:
        checks.one_of("transform", self.transform, TRANSFORMS)
        checks.one_of("covariate_transform", self.covariate_transform, TRANSFORMS)
        checks.one_of("preset", self.preset, PRESETS)
        checks.one_of("xy_units", self.xy_units, (None, *KM_PER_UNIT))
        checks.require_positive(self, "max_distance_km")

    @abstractmethod
    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate: ...

    def _check_bands(self, problem: Problem) -> None:
        if problem.spectral and not self._takes_spectra:
            raise InputError(
                f"--model {self.name} fuses one variable, and the sources hold spectra. Use "
                "--model nsd, or read one band."
            )

    def _align(
        self,
        response: Data,
        covariate: Data,
        at: Dates | None = None,
        wavelengths: Wavelengths | None = None,
    ) -> Problem:
        sources = [
            make_source(response, "response", self.transform),
            make_source(covariate, "covariate", self.covariate_transform),
        ]
        by_area = [name == "area" for name in (self.transform, self.covariate_transform)]
        return align(
            *area_transform(sources, by_area),
            at=at,
            wavelengths=wavelengths,
            max_distance_km=self.max_distance_km,
            xy_units=self.xy_units,
        )

    def _fit(
        self, problem: Problem, sampling: Sampling, backend: Backend
    ) -> tuple[Fit, tuple[str, ...]]:
        self._check_bands(problem)
        with single_threaded_blas():
            estimate = self._estimate(problem, sampling, backend)
        settings = {"model": self.name, **asdict(self), "max_distance_km": problem.max_distance_km}
        settings |= estimate.settings | {"seed": sampling.seed, "backend": backend.name}
        fit = Fit(problem, estimate.stored, settings, estimate.posterior, estimate.diagnostics)
        return fit, estimate.notes

    def fit(
        self,
        response: Data,
        covariate: Data,
        *,
        at: Dates | None = None,
        wavelengths: Wavelengths | None = None,
        chains: int = 4,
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
            covariate: The dense source. Predictions are made at its locations.
            at: The dates that `Fit.predict` and `Fit.save` use by default: a list, or a step
                such as ``"1MS"``. Every date in either source if unset. Dates beyond the data
                widen the fitted range, with a warning.
            wavelengths: For spectra, the same in nm: a list, or ``"412:680:1"``. The response's
                bands if unset.
            chains: Independent chains, from dispersed starts.
            warmup: Sweeps discarded per chain. Chosen from the problem's size if unset.
            draws: Draws per chain. If unset, sampling goes on until the diagnostics pass.
            seed: With the back end, fixes the result.
            backend: ``"numpy"``, ``"cupy"``, or ``"auto"`` for a GPU if there is one.
            progress: Show a progress bar on standard error.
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
        device = get_backend(backend)
        checks.positive("checkpoint_seconds", checkpoint_seconds)
        problem = self._align(response, covariate, at, wavelengths)
        if checkpoint is not None:
            lengths = {
                name: getattr(sampling, name) for name in ("chains", "warmup", "draws", "seed")
            }
            identity = self._changed() | lengths
            identity |= {"backend": device.name, "inputs": problem.digest()}
            # Only one engine writes checkpoints, so naming it changes no draw.
            identity.pop("engine", None)
            sampling = replace(
                sampling, checkpoint=Checkpoint(checkpoint, checkpoint_seconds, identity)
            )
        fit, notes = self._fit(problem, sampling, device)
        fit._inputs = input_files(response, covariate)
        # With too few samples the covariate seems useless, whatever it is worth.
        for note in shortages(problem) or notes:
            warn(note)
        if summary := fit._checks():
            log.info(summary)
        if text := fit._shortfall():
            warn(text, ConvergenceWarning)
        return fit
