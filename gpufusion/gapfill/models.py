"""MM-FPCA and SS-FPCA: their settings, and fitting them."""

import logging
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from gpufusion._choices import CRITERIA, PRESETS, TRANSITIONS
from gpufusion._errors import ConvergenceWarning, InputError, warn
from gpufusion._progress import stage
from gpufusion._words import counted
from gpufusion.backend import Backend, check_backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.backend.memory import require_memory
from gpufusion.bases.image import ImageBasis, grid_shape
from gpufusion.gapfill import select
from gpufusion.gapfill.by_images import ImageFill, Moments, leading_component
from gpufusion.gapfill.em import Structure
from gpufusion.gapfill.filler import SHORT, TREATMENTS, Filler
from gpufusion.gapfill.patterns import Fitted
from gpufusion.gapfill.result import FillFit
from gpufusion.gapfill.series import ImageSeries
from gpufusion.io.options import option
from gpufusion.io.read import Data
from gpufusion.prepare import checks
from gpufusion.prepare.dates import Dates, regular_steps
from gpufusion.prepare.scaler import Scaler

log = logging.getLogger(__name__)

# `auto` takes as many basis functions as keep K^3 T below this.
_FILTER_WORK, _MOST_FUNCTIONS = 2e7, 144
# `auto` has few parameters that the patterns are sensitive to, and they settle early.
_AUTO_TOLERANCE, _AUTO_ITERATIONS = 0.03, 100
# The paper's threshold for an image to be filtered.
_PUBLISHED_COVERAGE = 0.1
# Patterns need this many images.
_FEWEST_IMAGES = 3
# The centre and the scale are taken from about this many values.
_SAMPLE = 2**22


def _check_filter_memory(steps: int, functions: int, backend: Backend) -> None:
    size = 8 * 12 * steps * functions**2  # a dozen matrices of doubles for each step
    check = partial(require_memory, size, "The filter", "Lower --n-basis, or use --time-means.")
    check()
    if (device := backend.device_memory()) is not None:
        check(device, "GPU memory")


def _restored(moments: Moments, scaler: Scaler) -> Moments:
    """In the data's units. It works in place, as these may be most of the memory."""
    estimates, variances = moments
    estimates *= scaler.scale
    estimates += scaler.centre
    variances *= scaler.scale**2
    return estimates, variances


@dataclass(frozen=True, kw_only=True)
class FillModel(checks.Description):
    """A frozen description of a model. `fit` returns a new object."""

    _remembers: ClassVar[bool] = False  # whether an image tells of the next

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

    def _read(self, source: Data) -> ImageSeries:
        return ImageSeries.read(source, self.transform, imaged=self.preset == "auto")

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
        return Structure(
            steps, transition, groups, iterations=_AUTO_ITERATIONS, tolerance=_AUTO_TOLERANCE
        )

    def _without_sparse_images(self, series: ImageSeries) -> tuple[ImageSeries, float]:
        """The series with the images that are too sparse to filter blank, and the threshold."""
        usual = _PUBLISHED_COVERAGE if self.preset == "published" and self._remembers else 0.0
        least = usual if self.min_coverage is None else self.min_coverage
        if not (sparse := series.sparse_images(least)).any():
            return series, least
        count = series.seen.sum(axis=0)
        shown = np.count_nonzero(count)
        fewest = min(shown, _FEWEST_IMAGES)
        if shown - sparse.sum() < fewest:
            raise InputError(
                f"Fewer than {fewest} images show {least:.0%} of the lake. Lower --min-coverage."
            )
        log.info(
            "Under %.0f%% of the lake shows in %s, with %s. Those count as blank.",
            100 * least,
            counted(sparse.sum(), "image[s]"),
            counted(count[sparse].sum(), "value[s]"),
        )
        return series.without(sparse), least

    def _check_series(self, series: ImageSeries) -> None:
        if self.preset == "auto":
            return
        if series.wavelengths is not None:
            raise InputError(
                f"{series.label}: this holds spectra, and the published models fill one band. Use "
                f"--preset auto, or name a band with {option('var')}."
            )
        if series.shown < _FEWEST_IMAGES:
            raise InputError(
                f"{series.label}: has values on {counted(series.shown, 'date[s]')}, and the "
                f"published models need at least {_FEWEST_IMAGES}. Use --preset auto."
            )

    def _filler(
        self,
        values: np.ndarray,
        points: np.ndarray,
        days: np.ndarray,
        backend: Backend,
        progress: bool,
    ) -> Filler:
        steps = regular_steps(days)
        shape = self._shape(points, values, steps[-1] + 1)
        _check_filter_memory(steps[-1] + 1, shape[0] * shape[1], backend)
        basis = ImageBasis.build(points, shape, by_roughness=self.preset == "auto")
        structure = self._structure(steps, basis.size, int(np.isfinite(values).any(axis=0).sum()))
        return Filler(
            backend=backend,
            treatment=TREATMENTS[self.preset],
            basis=basis,
            structure=structure._replace(progress=progress),
            points=points,
            days=days,
            n_components=self.n_components,
            criterion=self.criterion,
            variance_share=self.variance_share,
        )

    def _patterns(
        self, series: ImageSeries, days: np.ndarray, backend: Backend, progress: bool
    ) -> tuple[Fitted, dict[str, Any], Moments | None]:
        """The FPCA on ``days``, the settings that it resolved, and under ``published`` its fill."""
        if series.wavelengths is not None:
            series = replace(series, values=leading_component(series.images()), wavelengths=None)
        scaler = Scaler.fit(series.values[:: series.values.size // _SAMPLE + 1])
        values = scaler.standardise(series.on(days))
        filler = self._filler(values, series.points, days, backend, progress)
        fpca = filler.fit(values)
        resolved = {
            "n_basis": filler.basis.size,
            "splines": list(filler.basis.shape),
            "n_components": len(fpca.result.parameters.variances),
            "transition": filler.structure.transition,
        }
        fitted = Fitted.of(filler, fpca, (scaler.centre, scaler.scale))
        moments = _restored(filler.fill(fpca), scaler) if self.preset == "published" else None
        return fitted, resolved, moments

    def _fit(
        self,
        series: ImageSeries,
        at: Dates | None,
        seed: int,
        backend: Backend,
        progress: bool = False,
    ) -> FillFit:
        self._check_series(series)
        used, least = self._without_sparse_images(series)
        wanted = series.wanted_days(at)
        settings = {"model": self.name, **asdict(self), "min_coverage": least}
        days = np.union1d(series.days, wanted)
        fitted = moments = learned = None
        if used.shown >= _FEWEST_IMAGES:
            fitted, resolved, moments = self._patterns(used, days, backend, progress)
            settings |= resolved
        if moments is None:
            with stage("Filling the clouds"):
                fill = ImageFill.learn(used.images(), self._remembers, seed, backend)
                moments, learned = fill.moments(wanted), fill.learned
        elif len(wanted) < len(days):
            kept = np.isin(days, wanted)
            moments = moments[0][:, kept], moments[1][:, kept]
        settings |= {"seed": seed, "backend": backend.name}
        return FillFit(series, wanted, moments, fitted, settings, learned)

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
            source: One image or a series, of one variable or of spectra: whatever
                `gpufusion.read` takes or returns.
            at: The dates to fill: a list, or a step such as ``"1D"``. The source's own if unset.
            seed: Chooses the clouds on which ``auto`` tries its intervals.
            backend: ``"numpy"``, ``"cupy"``, or ``"auto"`` for a GPU if the job is large.
            progress: Show progress on standard error.

        Raises:
            InputError: The data or settings cannot be used, or a requested GPU is missing.
            FitError: The computation failed.

        Warns:
            ConvergenceWarning: The likelihood was still rising at the last iteration.
        """
        seed = checks.whole("seed", seed, 0)
        check_backend(backend)
        series = self._read(source)
        device = get_backend(backend, series.values.size)
        with single_threaded_blas():
            fit = self._fit(series, at, seed, device, progress)
        patterns = "too few images for patterns"
        if fit.has_patterns:
            sizes = {"basis function[s]": "n_basis", "component[s]": "n_components"}
            patterns = ", ".join(counted(fit.settings[key], noun) for noun, key in sizes.items())
        log.info("%s (%s) on %s: %s.", self.name, self.preset, device.name, patterns)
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
        preset: ``"auto"`` fills by the image model, here without its memory in time, and reports
            the patterns beside that. ``"published"`` fills by the papers' model.
        n_basis: About this many B-splines over the lake's bounding box. Chosen if unset.
        n_components: The number of patterns. Chosen if unset.
        criterion: What chooses those two: ``"aic"``, ``"bic"``, or ``"variance"``, which keeps
            the components that hold ``variance_share`` of the patterns' variance.
        variance_share: Between 0 and 1.
        min_coverage: Images that show less than this share of the lake count as blank. If unset,
            0.1 for the published SS-FPCA, and otherwise 0.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.MMFPCA(preset="published", n_basis=9, n_components=2).fit(images)
        >>> fit.patterns["eigenimage"].dims
        ('component', 'lat', 'lon')
    """

    name: ClassVar[str] = "mmfpca"


@dataclass(frozen=True, kw_only=True)
class SSFPCA(FillModel):
    """State-space functional PCA: `MMFPCA` plus a smooth image that evolves from date to date.

    Args:
        transition: How that image's coefficients follow their last values: ``"identity"`` (a
            random walk), ``"diagonal"`` or ``"full"``. If unset it is diagonal, or under ``auto``
            the identity for fewer than 20 images. The other settings are as for `MMFPCA`,
            and the image model has its memory.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.SSFPCA(transform="log").fit(images)
        >>> bool(fit.fill()["estimate"].count() > images.count())
        True
    """

    name: ClassVar[str] = "ssfpca"
    _remembers: ClassVar[bool] = True

    transition: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("transition", self.transition, (None, *TRANSITIONS))

    def _transition(self, dates: int) -> str:
        # A short series cannot tell a slow return to its mean from none.
        short = self.preset == "auto" and dates < SHORT
        return self.transition or ("identity" if short else "diagonal")
