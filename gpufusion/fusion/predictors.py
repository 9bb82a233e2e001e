"""The predictor for what an NSD fit stored."""

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.fusion.exact.predict import ExactPredictor
from gpufusion.fusion.legacy import covariate, parts  # noqa: F401  (older fits name these)
from gpufusion.fusion.sampler.predict import SampledPredictor
from gpufusion.fusion.sampler.published import PublishedPredictor
from gpufusion.fusion.spectra.predict import ComponentPredictor
from gpufusion.fusion.spectra.published import TensorPredictor
from gpufusion.fusion.spectra.split import Split
from gpufusion.prepare.problem import JointPredictor, Predictor, Problem


def nsd_predictor(
    problem: Problem,
    stored: xr.Dataset,
    days: np.ndarray,
    backend: Backend,
    wavelengths: np.ndarray | None = None,
) -> Predictor:
    if "covariate_precision" in stored:
        if wavelengths is None:
            return PublishedPredictor(problem, stored, days, backend)
        return TensorPredictor(problem, stored, days, backend, wavelengths)
    split = Split.from_dataset(problem, stored)
    predictors: list[JointPredictor] = [
        (ExactPredictor if "node_logs" in part else SampledPredictor)(
            subproblem, part, days, backend
        )
        for subproblem, part in zip(split.problems, split.parts(stored), strict=True)
    ]
    if split.reduction is None or wavelengths is None:
        return predictors[0]
    return ComponentPredictor(predictors, split, split.samples(stored), days, wavelengths)
