"""Every model, by the name that commands, manifests and results know it by.

The command's help is built from this, so an entry names its code and imports it only on use.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

_FUSION = "transform covariate_transform max_distance_km xy_units preset"
_SPATIAL = "knots correlation decay range_km slope_decay slope_range_km prior_rate"
_FILL = "transform preset n_basis n_components criterion variance_share min_coverage"


class Entry(NamedTuple):
    title: str
    path: str  # of its class
    keywords: str  # that class's settings
    predictor_path: str | None = None  # a fusion model's, which a fill model has no need of

    @property
    def settings(self) -> set[str]:
        return set(self.keywords.split())

    def model(self) -> Any:
        return pkgutil.resolve_name(f"gpufusion.{self.path}")

    def predictor(self) -> Callable[..., Any]:
        """It takes a problem, what the fit stored, days, a back end, and for spectra bands."""
        return pkgutil.resolve_name(f"gpufusion.{self.predictor_path}")  # type: ignore[no-any-return]


MODELS = {
    "nsd": Entry(
        "NSD",
        "fusion.nsd:NSD",
        f"{_FUSION} {_SPATIAL} basis n_basis period_days n_spectral_basis engine noise",
        "fusion.predictors:nsd_predictor",
    ),
    "downscaler": Entry(
        "The downscaler",
        "fusion.downscaler.model:Downscaler",
        f"{_FUSION} {_SPATIAL} aggregate",
        "fusion.downscaler.predict:DownscalerPredictor",
    ),
    "frk": Entry(
        "Fixed rank kriging",
        "fusion.frk.model:FRK",
        f"{_FUSION} resolutions n_basis",
        "fusion.frk.predict:FrkPredictor",
    ),
    "ssfpca": Entry("SS-FPCA", "gapfill.models:SSFPCA", f"{_FILL} transition"),
    "mmfpca": Entry("MM-FPCA", "gapfill.models:MMFPCA", _FILL),
}
FUSION_MODELS = [name for name, entry in MODELS.items() if entry.predictor_path]
FILL_MODELS = [name for name in MODELS if name not in FUSION_MODELS]
