"""NSD's own settings. `NSD` documents them."""

from dataclasses import dataclass

from gpufusion._choices import BASES, ENGINES, NOISES
from gpufusion._errors import InputError
from gpufusion.bases.time import YEAR
from gpufusion.fusion.spatial import SpatialSettings
from gpufusion.fusion.terms import Term
from gpufusion.prepare import checks
from gpufusion.prepare.problem import Problem


@dataclass(frozen=True, kw_only=True)
class NsdSettings(SpatialSettings):
    basis: str = "bspline"
    n_basis: int | None = None
    period_days: float = YEAR
    n_spectral_basis: int | None = None
    engine: str = "auto"
    noise: str = "auto"

    def _check_nsd(self, preset: str) -> None:
        self._check_spatial()
        checks.one_of("basis", self.basis, BASES)
        checks.one_of("engine", self.engine, ENGINES)
        checks.one_of("noise", self.noise, NOISES)
        checks.require_positive(self, "period_days")
        checks.require_whole(self, "n_basis", 4 if self.basis == "bspline" else 1)
        checks.require_whole(self, "n_spectral_basis", 4 if preset == "published" else 1)
        if self.basis == "fourier" and self.n_basis and self.n_basis % 2 == 0:
            raise InputError(
                "A Fourier basis is a constant and sine-cosine pairs. Make n_basis odd."
            )
        if preset == "published" and self.engine == "exact":
            raise InputError(
                "The published model multiplies two unknowns, the slope and the covariate's curve, "
                "so it has no exact solution. Leave out --engine exact, or use --preset auto."
            )

    @property
    def _splines(self) -> int | None:
        """The number of B-splines, if it was given."""
        return self.n_basis if self.basis == "bspline" else None

    @property
    def _asks_for_basis_form(self) -> bool:
        """Whether a setting was given that only means something for a basis and knots."""
        return bool(self.n_basis or self.knots or self.prior_rate) or self.basis != "bspline"

    def _terms(self, terms: list[Term], problem: Problem) -> list[Term]:
        """The terms that ``auto`` fits, given its own. A subclass may add to them."""
        return terms
