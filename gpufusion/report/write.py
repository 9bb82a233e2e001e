"""The pages that users ask for. Matplotlib is slow to import, so their makers load on demand."""

import os
import tempfile
from pathlib import Path

from gpufusion._errors import InputError
from gpufusion._load import load_if_fitted
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.io.atomic import check_output
from gpufusion.io.options import ReadOptions
from gpufusion.io.read import Data, input_files, read_source
from gpufusion.prepare import checks
from gpufusion.prepare.transform import Transform
from gpufusion.report.advice import Given


def write_report(
    result: Fit | FillFit | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    wavelength: float | None = None,
    threshold: float | None = None,
    held_out: bool = True,
    lake_pages: bool = True,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write one HTML file of answers, maps, series and checks, which works offline.

    Args:
        result: A fit, a file from ``fuse``, ``fill`` or ``predict``, or the folder of a batch.
        path: The page.
        wavelength: For spectra, the maps and series are at the band nearest to this, in nm. The
            middle band if unset.
        threshold: In the input's units. It adds the area above it, and maps of the probability.
        held_out: Score the model at held-out stations. A sampled fit is fitted again for that.
        lake_pages: A batch gets an index. Also write each lake's page, in a folder beside it.
        overwrite: Replace existing pages.
        progress: Show progress on standard error.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.FRK().fit(samples, images)
        >>> gf.write_report(fit, "lake.html", held_out=False)
    """
    from gpufusion.report.index import write_index
    from gpufusion.report.page import write_page
    from gpufusion.report.result import Wanted, result_page

    page, wavelength = check_output(path, overwrite), checks.positive("wavelength", wavelength)
    Transform("none").check_threshold(threshold)
    if threshold is not None and not lake_pages:
        raise InputError("--threshold is for the lakes' own pages. Leave out --no-lake-pages.")
    wanted = Wanted(wavelength, threshold, held_out)
    if isinstance(result, Fit | FillFit):
        with tempfile.TemporaryDirectory() as folder:
            saved = Path(folder, "result.nc")
            result.save(saved, progress=progress)
            write_page(page, *result_page(saved, result, wanted)[:2], overwrite)
        return
    source = Path(result).expanduser()
    check_output(page, overwrite, inputs=[source])
    if source.is_dir() or source.suffix == ".csv":
        write_index(source, page, wanted, lake_pages, overwrite, progress)
    else:
        write_page(page, *result_page(source, load_if_fitted(source), wanted)[:2], overwrite)


def write_given(
    sources: list[Given],
    common: dict[str, object],
    page: Path,
    wavelength: float | None,
    overwrite: bool,
) -> None:
    """The exploration of sources that were read with the ``common`` options."""
    from gpufusion.report.exploration import exploration_sections
    from gpufusion.report.page import write_page

    wavelength = checks.positive("wavelength", wavelength)
    write_page(page, *exploration_sections(sources, common, wavelength), overwrite)


def write_exploration(
    source: Data,
    path: str | os.PathLike[str],
    *,
    other: Data | None = None,
    transform: str | None = None,
    other_transform: str | None = None,
    wavelength: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML file of the statistics in `gpufusion.explore`, with advice on what to run.

    Args:
        source: Whatever `gpufusion.read` takes or returns. Of two, the sparser and trusted one.
        path: The page.
        other: A second source to compare it with.
        transform: ``"none"`` or ``"log"``. If unset, logarithms are taken of skewed values.
        other_transform: The same for ``other``.
        wavelength: As for `write_report`, like ``overwrite``.

    Example:
        >>> images = gf.simulate("lake").covariate[:6]
        >>> gf.write_exploration(images, "look.html")
    """
    pairs = [(source, transform), (other, other_transform)][: 1 if other is None else 2]
    names = [os.fspath(data) if isinstance(data, str | os.PathLike) else None for data, _ in pairs]
    page, sources = check_output(path, overwrite, input_files(source, other)), []
    for (data, scale), name in zip(pairs, names, strict=True):
        checks.one_of("transform", scale, (None, "none", "log"))
        array = read_source(data, ReadOptions(), "the source")
        known = (
            {"var": array.name}
            if name is None and "source_file" in array.attrs and "wavelength" not in array.dims
            else {}
        )
        sources.append(Given(array, scale, name or array.attrs.get("source_file"), known))
    write_given(sources, {}, page, wavelength, overwrite)
