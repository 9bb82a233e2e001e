"""MM-FPCA and SS-FPCA: their settings, and fitting them."""

import logging
from dataclasses import asdict, dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpufusion._choices import CRITERIA, PRESETS, TRANSITIONS
from gpufusion._errors import ConvergenceWarning, InputError, warn
from gpufusion.backend import Backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.backend.memory import require_memory
from gpufusion.bases.image import ImageBasis, grid_shape
from gpufusion.gapfill import select
from gpufusion.gapfill.calibrate import calibrate
from gpufusion.gapfill.em import Structure
from gpufusion.gapfill.filler import SHORT, Filler
from gpufusion.gapfill.patterns import Fitted
from gpufusion.gapfill.result import FillFit
from gpufusion.gapfill.series import ImageSeries
from gpufusion.io.read import Data
from gpufusion.prepare import checks
from gpufusion.prepare.dates import Dates, regular_steps
from gpufusion.prepare.scaler import Scaler

log = logging.getLogger(__name__)

# `auto` takes as many basis functions as keep K^3 T below this, and leaves the rest to the detail.
_FILTER_WORK, _MOST_FUNCTIONS = 2e7, 144
# `auto` has few parameters that the fill is sensitive to, and they settle early.
_AUTO_TOLERANCE, _AUTO_ITERATIONS = 0.03, 100
# The paper's threshold for an image to be filtered.
_PUBLISHED_COVERAGE = 0.1


@dataclass(frozen=True, kw_only=True)
class FillModel(checks.Description):
    """A frozen description of a model. `fit` returns a new object."""

    transform: str = "none"
    preset: str = "auto"
    n_basis: int | None = None
    n_components: int | None = None
    criterion: str = "variance"
    variance_share: float = 0.9
    min_coverage: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("transform", self.transform, ("none", "log"))
        checks.one_of("preset", self.preset, PRESETS)
        checks.one_of("criterion", self.criterion, CRITERIA)
        checks.require_whole(self, "n_basis", 1)
        checks.require_whole(self, "n_components", 1)
        checks.require_share(self, "variance_share", "min_coverage")

    def _transition(self, dates: int) -> str | None:
        return None

    def _shape(self, points: np.ndarray, values: np.ndarray, steps: int) -> tuple[int, int]:
        if self.n_basis:
            return grid_shape(points, self.n_basis)
        if self.preset == "published" or self.criterion != "variance":
            return select.basis_by_criterion(points, values, self.criterion)
        size = min((_FILTER_WORK / steps) ** (1 / 3), len(points) / 4, _MOST_FUNCTIONS)
        return grid_shape(points, max(int(size), 1))

    def _structure(self, steps: np.ndarray, size: int, dates: int) -> Structure:
        transition = self._transition(dates)
        if transition == "full" and dates <= size + 1:
            raise InputError(
                f"A full transition for {size} basis functions needs more than {dates} images. "
                "Use --transition diagonal, or a smaller --n-basis."
            )
        if self.preset == "published":
            return Structure(steps, transition)
        # The lake's level, then groups that each halve the wavelength.
        groups = (
            None if transition == "full" else np.ceil(np.log2(np.arange(size) + 1) / 2).astype(int)
        )
        return Structure(steps, transition, groups, _AUTO_ITERATIONS, _AUTO_TOLERANCE)

    def _blank_sparse_images(self, values: np.ndarray) -> float:
        """Blank the images that are too sparse to filter, in place. Returns the threshold."""
        count, filtered = np.isfinite(values).sum(axis=0), self._transition(0) is not None
        usual = _PUBLISHED_COVERAGE if self.preset == "published" and filtered else 0.0
        least = usual if self.min_coverage is None else self.min_coverage
        sparse = (count < least * len(values)) & (count > 0)
        if (count > 0).sum() - sparse.sum() < 3:
            raise InputError(
                f"Fewer than 3 images show {least:.0%} of the lake. Lower --min-coverage."
            )
        if sparse.any():
            log.info(
                "%d image(s), with %d value(s), show under %.0f%% of the lake and count as blank.",
                sparse.sum(), count[sparse].sum(), 100 * least,
            )  # fmt: skip
            values[:, sparse] = np.nan
        return least

    def _filler(
        self,
        values: np.ndarray,
        points: np.ndarray,
        days: np.ndarray,
        backend: Backend,
        progress: bool,
    ) -> Filler:
        steps, auto = regular_steps(days), self.preset == "auto"
        shape = self._shape(points, values, steps[-1] + 1)
        size = 8 * 12 * (steps[-1] + 1) * (shape[0] * shape[1]) ** 2
        check = partial(require_memory, size, "The filter", "Lower --n-basis, or use --time-means.")
        check()
        if (device := backend.device_memory()) is not None:
            check(device, "GPU memory")
        basis = ImageBasis.build(points, shape, by_roughness=auto)
        structure = self._structure(steps, basis.size, int(np.isfinite(values).any(axis=0).sum()))
        choice = self.n_components, self.criterion, self.variance_share
        return Filler(
            backend, auto, basis, structure._replace(progress=progress), points, days, *choice
        )

    def _fit(
        self,
        series: ImageSeries,
        at: Dates | None,
        seed: int,
        backend: Backend,
        progress: bool = False,
    ) -> FillFit:
        values, days, wanted = series.with_dates(at)
        sample = series.values[:: series.values.size // 2**22 + 1]
        scaler = Scaler.fit(sample)
        values = scaler.standardise(values)
        least = self._blank_sparse_images(values)
        filler = self._filler(values, series.points, days, backend, progress)
        found = filler.fit(values)
        count = len(found.result.parameters.variances)
        calibration = calibrate(filler, values, count, seed) if filler.auto else None
        estimates, variances = filler.fill(values, found)
        if calibration is not None:
            calibration.widen(values, variances)
        # In place, as these may be most of the memory.
        estimates *= scaler.scale
        estimates += scaler.centre
        variances *= scaler.scale**2
        if len(wanted) < len(days):
            estimates, variances = estimates[:, wanted], variances[:, wanted]
        settings = {"model": self.name, **asdict(self), "min_coverage": least}
        settings |= {"n_basis": filler.basis.size, "splines": list(filler.basis.shape)}
        settings |= {"n_components": count, "transition": filler.structure.transition}
        settings |= {"seed": seed, "backend": backend.name}
        fitted = Fitted.of(filler, found, (scaler.centre, scaler.scale))
        return FillFit(series, days[wanted], (estimates, variances), fitted, settings)

    def fit(
        self,
        source: Data,
        *,
        at: Dates | None = None,
        seed: int = 0,
        backend: str = "auto",
        progress: bool = False,
    ) -> FillFit:
        """Fit the model.

        Args:
            source: A series of images: whatever `gpufusion.read` takes or returns.
            at: The dates to fill: a list, or a step such as ``"1D"``. The source's own if unset.
            seed: Chooses the clouds on which ``auto`` tries its intervals.
            backend: ``"numpy"``, ``"cupy"``, or ``"auto"`` for a GPU if there is one.
            progress: Show a count of the iterations on standard error.

        Raises:
            InputError: The data or settings cannot be used, or a requested GPU is missing.
            FitError: The computation failed.

        Warns:
            ConvergenceWarning: The likelihood was still rising at the last iteration.
        """
        seed, device = checks.whole("seed", seed, 0), get_backend(backend)
        series = ImageSeries.read(source, self.transform)
        with single_threaded_blas():
            fit = self._fit(series, at, seed, device, progress)
        settings = fit.settings
        log.info(
            "%s (%s) on %s: %d basis functions, %d components.",
            self.name, self.preset, device.name, settings["n_basis"], settings["n_components"],
        )  # fmt: skip
        if not fit.converged:
            warn(
                "The likelihood was still rising at the last iteration, so the patterns may be "
                "unsettled. Use fewer basis functions or components.",
                ConvergenceWarning,
            )
        return fit


@dataclass(frozen=True, kw_only=True)
class MMFPCA(FillModel):
    """Mixed-model functional PCA: a mean image, plus patterns with independent scores each date.

    Args:
        transform: ``"none"`` or ``"log"``.
        preset: ``"auto"`` aims at the best fill, and adds a season and a finer field.
            ``"published"`` is the papers' model.
        n_basis: About this many B-splines over the lake's bounding box. Chosen if unset.
        n_components: The number of patterns. Chosen if unset.
        criterion: What chooses those two: ``"aic"``, ``"bic"``, or ``"variance"``, which keeps
            the components that hold ``variance_share`` of the patterns' variance.
        variance_share: Between 0 and 1.
        min_coverage: Images that show less than this share of the lake count as blank. If unset,
            0.1 for the published SS-FPCA, and otherwise 0.
    """

    name: ClassVar[str] = "mmfpca"


@dataclass(frozen=True, kw_only=True)
class SSFPCA(FillModel):
    """State-space functional PCA: `MMFPCA` plus a smooth image that evolves from date to date.

    Args:
        transition: How that image's coefficients follow their last values: ``"identity"`` (a
            random walk), ``"diagonal"`` or ``"full"``. If unset it is diagonal, or under ``auto``
            the identity for fewer than 20 images. The other settings are as for `MMFPCA`.
    """

    name: ClassVar[str] = "ssfpca"

    transition: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("transition", self.transition, (None, *TRANSITIONS))

    def _transition(self, dates: int) -> str:
        # A short series cannot tell a slow return to its mean from none.
        short = self.preset == "auto" and dates < SHORT
        return self.transition or ("identity" if short else "diagonal")
