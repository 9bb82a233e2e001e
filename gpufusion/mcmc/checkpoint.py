"""A run's progress on disk, so that a killed fit can go on as if it had never stopped."""

import json
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.atomic import atomic_output, check_output, remove_leftovers
from gpufusion.io.netcdf import open_result
from gpufusion.io.store import STAMP, read_result, write_groups

log = logging.getLogger(__name__)

_REMEDY = "Delete it to start afresh, or name another checkpoint."
# Starts that differ by less than this share of their size differ only by rounding.
_SAME_START = 1e-6


class CheckpointError(InputError):
    """The file is damaged, or its chains are another fit's."""


def map_leaves(function: Callable[[str, Any], Any], tree: Any, path: str = "state") -> Any:
    """Nested tuples and dicts, with ``function(path, leaf)`` in place of each array and number."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: map_leaves(function, item, f"{path}.{key}") for key, item in tree.items()}
    if isinstance(tree, tuple):
        keys = getattr(tree, "_fields", range(len(tree)))
        items = [
            map_leaves(function, item, f"{path}.{key}")
            for key, item in zip(keys, tree, strict=True)
        ]
        return getattr(type(tree), "_make", tuple)(items)
    return function(path, tree)


def saved_identity(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The identity of the checkpoint here, if there is one."""
    try:
        with open_result(Path(path).expanduser()) as root:
            return dict(json.loads(root.attrs["identity"]))
    except (OSError, KeyError, ValueError):
        return None  # `Checkpoint` says what is wrong with it


class Checkpoint:
    """Named arrays in one file, which belongs to one fit.

    Args:
        seconds: The least time between saves.
        identity: All that decides the draws: the settings, and digests of the ``inputs`` and of any
            ``bounds`` among them. Chains that were begun without those lose that key, and go on.

    Attributes:
        saved: The file's arrays, until a run takes them.
        model: What the chains sample, if it is saved beside them. A fit that resumes takes it as
            it is, so its set-up need not come out the same a second time.
    """

    def __init__(
        self, path: str | os.PathLike[str], seconds: float, identity: dict[str, Any]
    ) -> None:
        self.path, self._seconds = check_output(path, overwrite=True), seconds
        self.identity, self._saved_at = json.loads(json.dumps(identity)), time.monotonic()
        self.model: xr.Dataset | None = None
        self.saved = self._read() if self.path.exists() else None
        remove_leftovers(self.path)

    def _read(self) -> dict[str, np.ndarray]:
        try:
            attrs, groups = read_result(self.path)
        except InputError as error:
            raise CheckpointError(
                f"{self.path}: cannot be used as a checkpoint. {_REMEDY} ({error})"
            ) from error
        if "checkpoint" not in groups:
            raise CheckpointError(
                f"{self.path}: this is a result, not a checkpoint. Name another file."
            )
        self._check_identity(json.loads(str(attrs["identity"])))
        self.model = groups.get("model")
        return {str(name): array.values for name, array in groups["checkpoint"].items()}

    def _check_identity(self, then: dict[str, Any]) -> None:
        """Refuse a file that another fit saved."""
        now = self.identity
        if "bounds" not in then:
            now.pop("bounds", None)
        changed = sorted(key for key in then | now if then.get(key) != now.get(key))
        if not changed:
            return
        settings = [
            f"{key} was {then.get(key, 'unset')}"
            for key in changed
            if key not in ("inputs", "bounds")
        ]
        what = f"other settings: {', '.join(settings)}" if settings else "other inputs"
        raise CheckpointError(f"{self.path}: this checkpoint is of a fit with {what}. {_REMEDY}")

    def take(self, origin: np.ndarray) -> dict[str, np.ndarray] | None:
        """What was saved, if anything. ``origin`` is a function of where the chains start."""
        arrays = self.saved
        self.saved = None
        self._origin = origin
        if arrays is None:
            return None
        # Eigenvectors can come out with other signs elsewhere, and the draws are in their terms.
        then = arrays["origin"]
        allowed = _SAME_START * np.abs(then).max()
        if then.shape != origin.shape or np.abs(then - origin).max() > allowed:
            raise CheckpointError(
                f"{self.path}: the model is set up differently here than where this checkpoint "
                f"was made. Resume on that kind of machine. {_REMEDY}"
            )
        log.info("Resuming from %s.", self.path)
        return arrays

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._seconds

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        saved = xr.Dataset(
            {
                name: ([f"size_{size}_axis_{k}" for k, size in enumerate(values.shape)], values)
                for name, values in (arrays | {"origin": self._origin}).items()
            }
        )
        root = xr.Dataset(
            attrs=STAMP | {"title": "Checkpoint", "identity": json.dumps(self.identity)}
        )
        with atomic_output(self.path, overwrite=True) as temporary:
            model = {} if self.model is None else {"model": self.model}
            write_groups(temporary, {"/": root, "checkpoint": saved, **model})
        self._saved_at = time.monotonic()


def discard(path: Path) -> None:
    """Delete a checkpoint whose result is safely written."""
    path.expanduser().unlink(missing_ok=True)
