"""Open a saved fit of any model."""

import os
from pathlib import Path

from gpufusion._errors import InputError
from gpufusion.fusion.legacy.fits import migrate
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.io.store import read_result


def load_if_fitted(path: str | os.PathLike[str]) -> Fit | FillFit | None:
    """``None`` for a file of predictions alone."""
    attrs, groups = read_result(path)
    if "checkpoint" in groups:
        raise InputError(f"{path}: this is a checkpoint. Resume the fit from it, to get a result.")
    filled = "source" in groups.get("inputs", ())
    needed = {"model", "inputs", "layout", *(() if filled else ("posterior", "diagnostics"))}
    if needed - groups.keys():
        return None
    if filled:
        return FillFit._read(path, attrs, groups)
    fit = Fit._read(*migrate(attrs, groups))
    fit._file = Path(path).expanduser().absolute()
    return fit


def load(path: str | os.PathLike[str]) -> Fit | FillFit:
    """Open a fit written by its ``save``, or by ``gpufusion fuse`` or ``fill``.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.FRK().fit(samples, images)
        >>> fit.save("lake.nc")
        >>> gf.load("lake.nc").settings["model"]
        'frk'
    """
    if (fit := load_if_fitted(path)) is None:
        raise InputError(
            f"{path}: holds predictions but no fit. Give the file that `gpufusion fuse` or `fill` "
            "wrote."
        )
    return fit
