"""Learning a series' model, and conditioning it on the images."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.images.ladder import Ladder
from gpufusion.images.learn import learn_prior
from gpufusion.images.prior import LASTING, ImagePrior
from gpufusion.images.roughness import roughness
from gpufusion.images.solve import Posterior
from gpufusion.io.storage import Stored
from gpufusion.prepare.detours import with_detours
from gpufusion.prepare.images import Images
from gpufusion.prepare.scaler import Scaler
from gpufusion.prepare.water import Water, flattened

_SAMPLE = 2**22


@dataclass(frozen=True, eq=False)
class ImageModel(Stored):
    """The `ImagePrior` of one set of pixels."""

    prior: ImagePrior
    scaler: Scaler
    xy: np.ndarray  # (n, 2)
    points: np.ndarray  # (n, d) in km: east, north, and all else that parts two pixels
    roughness: np.ndarray  # (n,): its logarithm
    gridded: bool

    @classmethod
    def learn(cls, images: Images, remembers: bool = True) -> "ImageModel":
        """``images`` have no blank date. Unless it ``remembers``, it has no lasting field."""
        values, water = images.values, Water.of(images.xy, images.km)
        sample = values[:: values.size // _SAMPLE + 1]
        scaler = Scaler.fit(sample if np.isfinite(sample).any() else values)
        points = with_detours(flattened(images.km), images.km, images.detours)
        rough = roughness(values, water.graph)
        prior = learn_prior(images, scaler, points, rough, remembers, water.has_shore)
        model = cls(prior, scaler, images.xy, points, rough, water.has_shore)
        vars(model)["water"] = water  # fills the cache, so that it is not found again
        return model

    @cached_property
    def water(self) -> Water:
        return Water.of(self.xy, self.points[:, :2])

    def with_roughness_of(self, images: Images) -> "ImageModel":
        return replace(self, roughness=roughness(images.values, self.water.graph))

    def ladder(self) -> Ladder:
        return Ladder.build(self.prior, self.water, self.points, self.roughness)

    def noise(self, pixels: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The variance (n, 1) of the noise in a value of the usual uncertainty."""
        return (self.prior.noises(self.roughness[pixels]) + self.prior.stated)[:, None]

    def moving_variance(self, pixels: np.ndarray | slice) -> np.ndarray:
        """That (n, 1) of the lasting field plus the field of the day, before any image."""
        return np.asarray(
            self.prior.at_pixels(self.roughness[pixels])[:, LASTING:].sum(axis=1)[:, None]
        )

    def weights(self, images: Images) -> np.ndarray:
        """Each value's precision (n, T), over that of its pixel's `noise`. Zero in the gaps."""
        seen = np.isfinite(images.values)
        if images.stated is None:
            return seen
        share = (self.prior.stated / self.noise()).astype(np.float32)
        return np.asarray(seen / (1 + share * (images.stated - 1)), np.float32)

    def posterior(
        self, ladder: Ladder, days: np.ndarray, weights: np.ndarray, backend: Backend
    ) -> Posterior:
        return Posterior(self.prior, ladder, days, weights, 1 / self.noise()[:, 0], backend)


def by_pixel(ladder: Ladder, values: Array, backend: Backend) -> np.ndarray:
    """The nodes' ``values`` (1 + n, ...) on the host, in the pixels' order."""
    return backend.to_host(values)[1 + np.argsort(ladder.order)]
