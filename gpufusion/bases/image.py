"""Tensor-product B-splines over a lake, made orthonormal on its water pixels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import eigh, qr

# A function is dropped if the water holds less than this share of the largest one's square.
_LEAST_SUPPORT = 1e-4


def grid_shape(points: np.ndarray, count: int) -> tuple[int, int]:
    """About ``count`` functions, shared between the axes as the lake's shape suits."""
    extent, distinct = np.ptp(points, axis=0), [len(np.unique(axis)) for axis in points.T]
    ratio = extent[0] / extent[1] if extent.all() else count ** np.sign(extent[0] - extent[1])
    across = int(np.clip(round(np.sqrt(count / ratio)), 1, min(count, distinct[1])))
    along = int(np.clip(round(count / across), 1, distinct[0]))
    return along, int(np.clip(round(count / along), 1, distinct[1]))


def _splines(x: np.ndarray, size: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero splines at each x (n, order), and the first's index. Cubic if size allows."""
    degree = min(size - 1, 3)
    knots = np.pad(np.linspace(0.0, 1.0, size - degree + 1), degree, mode="edge")
    design = BSpline.design_matrix(np.clip((x - low) / ((high - low) or 1.0), 0, 1), knots, degree)
    return design.data.reshape(len(x), -1), design.indices[:: degree + 1]


@dataclass(frozen=True)
class ImageBasis:
    """K functions with unit mean square over the pixels that it was built on."""

    shape: tuple[int, int]  # splines along x and y
    box: np.ndarray  # (2, 2): the least and the greatest coordinates
    mixing: np.ndarray  # (splines, K)

    @classmethod
    def build(
        cls, points: np.ndarray, shape: tuple[int, int], by_roughness: bool = False
    ) -> "ImageBasis":
        """The functions stay as near to the splines as they can, or else come smoothest first."""
        size = shape[0] * shape[1]
        plain = cls(shape, np.stack([points.min(axis=0), points.max(axis=0)]), np.eye(size))
        splines = plain.splines(points)
        gram = (splines.T @ splines).toarray() / len(points)
        _, triangle, order = qr(gram, pivoting=True)
        supported = gram.diagonal()[order] > _LEAST_SUPPORT * gram.diagonal().max()
        independent = np.abs(triangle.diagonal()) > 1e-8 * np.abs(triangle[0, 0])
        kept = np.sort(order[supported & independent])
        gram, mixing = gram[np.ix_(kept, kept)], np.zeros((size, len(kept)))
        if by_roughness:
            x, y = np.unravel_index(kept, shape)
            beside = np.abs(x[:, None] - x) + np.abs(y[:, None] - y) == 1
            mixing[kept] = eigh(np.diag(beside.sum(axis=1)) - beside, gram)[1]
        else:
            values, vectors = eigh(gram)
            mixing[kept] = vectors / np.sqrt(values) @ vectors.T
        return replace(plain, mixing=mixing)

    @property
    def size(self) -> int:
        return self.mixing.shape[1]

    def local(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The splines that are non-zero at ``points`` (n, 2), and their indices: (n, 16) each."""
        (x, x_first), (y, y_first) = (
            _splines(points[:, k], self.shape[k], *self.box[:, k]) for k in range(2)
        )
        block = np.arange(x.shape[1])[:, None] * self.shape[1] + np.arange(y.shape[1])
        index = (x_first * self.shape[1] + y_first)[:, None] + block.ravel().astype(np.int32)
        return (x[:, :, None] * y[:, None]).reshape(len(points), -1), index

    def splines(self, points: np.ndarray) -> sparse.csr_array:
        values, index = self.local(points)
        starts = np.arange(len(points) + 1) * values.shape[1]
        return sparse.csr_array(
            (values.ravel(), index.ravel(), starts), (len(points), len(self.mixing))
        )

    def evaluate(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The images (n, L) with these ``coefficients`` (L, K)."""
        return self.splines(points) @ (self.mixing @ coefficients.T)
