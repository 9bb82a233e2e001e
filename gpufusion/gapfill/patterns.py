"""A fitted FPCA in coefficients: what is stored of it, and what users see of it."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpufusion.bases.image import ImageBasis
from gpufusion.gapfill.em import Structure
from gpufusion.gapfill.filler import Decomposition, Filler
from gpufusion.gapfill.smoother import Dynamics, Parameters
from gpufusion.prepare.dates import to_times

_SQUARE = ("function", "other_function")
# The fields of a `Structure` that are no arrays.
_STRUCTURE_DETAILS = ("transition", "iterations", "tolerance")


@dataclass(frozen=True)
class Fitted:
    """In standard units, with basis functions of unit mean square, on every fitted date."""

    data: xr.Dataset

    @classmethod
    def of(cls, filler: Filler, fpca: Decomposition, units: tuple[float, float]) -> "Fitted":
        """``units`` are the centre and the scale that the data were standardised by."""
        backend, basis, structure = filler.backend, filler.basis, filler.structure
        offset, images, mean, result = fpca
        p, posterior = result.parameters, result.posterior
        dynamic, scores = backend.to_host(posterior.states.mean), backend.to_host(posterior.scores)
        if p.dynamics is None:
            mean, dynamic = mean + dynamic, 0 * dynamic
        # The sign is arbitrary, and must not be left to rounding.
        in_splines = basis.mixing @ p.patterns
        sign = np.where((in_splines**3).sum(axis=0) < 0, -1.0, 1.0)
        by_date, by_score = ("fitted_time", "function"), ("fitted_time", "component")
        arrays: dict[str, tuple] = {
            "box": (("end", "axis"), basis.box),
            "mixing": (("spline", "function"), basis.mixing),
            "offset": ("pixel", offset[:, 0]),
            "mean": (by_date, mean),
            "dynamic": (by_date, dynamic),
            "scores": (by_score, sign * scores),
            "score_variances": (
                by_score,
                backend.to_host(posterior.score_covariance).diagonal(0, 1, 2),
            ),
            "patterns": (("function", "component"), sign * p.patterns),
            "variances": ("component", p.variances),
            "noise": ((), p.noise),
            "steps": ("fitted_time", structure.steps),
            "count": ("fitted_time", images.count),
            "log_likelihood": ("iteration", result.log_likelihoods),
        }
        if p.dynamics is not None:
            arrays |= {name: (_SQUARE, values) for name, values in p.dynamics._asdict().items()}
        if structure.groups is not None:
            arrays["groups"] = ("function", structure.groups)
        details = {k: getattr(structure, k) for k in _STRUCTURE_DETAILS}
        details |= {"shape": basis.shape, "units": units, "converged": result.converged}
        details |= {"weight": filler.weight}
        return cls(
            xr.Dataset(
                arrays, {"fitted_time": to_times(filler.days)}, {"details": json.dumps(details)}
            )
        )

    def __getitem__(self, name: str) -> np.ndarray:
        return self.data[name].values

    @property
    def details(self) -> dict:
        return dict(json.loads(self.data.attrs["details"]))

    @property
    def basis(self) -> ImageBasis:
        return ImageBasis(tuple(self.details["shape"]), self["box"], self["mixing"])

    @property
    def parameters(self) -> Parameters:
        dynamics = (
            Dynamics(*map(self.__getitem__, Dynamics._fields))
            if "transition" in self.data
            else None
        )
        return Parameters(self["patterns"], self["variances"], float(self["noise"]), dynamics)

    @property
    def structure(self) -> Structure:
        groups = self["groups"] if "groups" in self.data else None
        rest = {k: self.details[k] for k in _STRUCTURE_DETAILS}
        return Structure(self["steps"], groups=groups, **rest)

    def shares(self) -> tuple[np.ndarray, float]:
        """Of the variance about the mean: each pattern's share (P,), and the dynamic part's."""
        dynamic = float(self["dynamic"][self["count"] > 0].var(axis=0).sum())
        total = self["variances"].sum() + dynamic + float(self["noise"])
        return self["variances"] / total, dynamic / total

    def summary(self, points: np.ndarray) -> dict[str, tuple]:
        """Dimensions, values and a title for each quantity, over ``pixel`` for the maps.

        They are in the data's units, with eigenimages of unit sum of squares as in the papers.
        """
        centre, scale = self.details["units"]
        basis, root = self.basis, np.sqrt(len(points))
        shares, dynamic_share = self.shares()
        by_score, image = ("time", "component"), ("component", "pixel")
        mean = basis.evaluate(points, self["mean"][self["count"] > 0].mean(axis=0)[None])[:, 0]
        mean += self["offset"]
        constant = self["count"].sum() * np.log(scale)
        quantities = {
            "mean": (("pixel",), centre + scale * mean, "mean image"),
            "eigenimage": (
                image,
                basis.evaluate(points, self["patterns"].T).T / root,
                "eigenimage",
            ),
            "score": (by_score, scale * root * self["scores"], "score"),
            "score_sd": (
                by_score,
                scale * root * np.sqrt(self["score_variances"]),
                "sd of the score",
            ),
            "eigenvalue": (
                ("component",),
                (scale * root) ** 2 * self["variances"],
                "variance of the scores",
            ),
            "explained_variance": (("component",), shares, "share of the variance about the mean"),
            "noise_variance": ((), scale**2 * self["noise"], "variance beyond the basis"),
            "log_likelihood": (
                ("iteration",),
                self["log_likelihood"] - constant,
                "observed log-likelihood",
            ),
        }
        if "transition" in self.data:
            quantities["dynamic_share"] = (
                (),
                dynamic_share,
                "dynamic component's share of that variance",
            )
            quantities["transition"] = (_SQUARE, self["transition"], "transition matrix")
        if "bootstrap_variances" in self.data:
            for name, errors in self._standard_errors(points).items():
                dims, _, title = quantities[name]
                quantities[f"{name}_se"] = (
                    dims,
                    errors,
                    f"bootstrap standard error of the {title}",
                )
        return quantities

    def _standard_errors(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """From the bootstrap, under the names and in the units of `summary`."""
        scale, root = self.details["units"][1], np.sqrt(len(points))
        images = [self._image_error(points, k) for k in range(len(self["variances"]))]
        errors = {
            "eigenvalue": (scale * root) ** 2 * self["bootstrap_variances"].std(axis=0, ddof=1),
            "noise_variance": scale**2 * self["bootstrap_noise"].std(ddof=1),
            "eigenimage": np.stack(images) / root,
        }
        if "transition" in self.data:
            errors["transition"] = self["transition_error"]
        return errors

    def _image_error(self, points: np.ndarray, component: int) -> np.ndarray:
        draws = self["bootstrap_patterns"][:, :, component]
        root = np.linalg.qr(draws - draws.mean(axis=0), mode="r") / np.sqrt(len(draws) - 1)
        parts = np.array_split(points, len(points) // 50_000 + 1)
        return np.concatenate(
            [np.linalg.norm(self.basis.evaluate(part, root), axis=1) for part in parts]
        )
