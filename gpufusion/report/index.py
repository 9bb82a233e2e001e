"""The index page of a batch."""

import logging
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion._load import load_if_fitted
from gpufusion._progress import Progress, quiet
from gpufusion._words import counted
from gpufusion.cluster.batch import SUMMARY, read_summary
from gpufusion.io.atomic import check_output
from gpufusion.io.netcdf import open_result
from gpufusion.report.answers import Answer, try_answer
from gpufusion.report.fits import nearest_band
from gpufusion.report.maps import scale
from gpufusion.report.page import Cell, Section, Table, write_page
from gpufusion.report.raster import Raster
from gpufusion.report.result import Wanted, result_page
from gpufusion.report.style import VALUES

log = logging.getLogger(__name__)

# A thumbnail takes at most some 6,000 characters, so these fit a page with room to spare.
_MOST_THUMBNAILS, _SIDE = 2000, 56


def _thumbnail(path: Path, wavelength: float | None) -> str:
    """The estimate on the middle date."""
    with open_result(path) as root:
        raster, values = Raster.of(root, _SIDE, square=True), root["estimate"]
        if "wavelength" in values.dims:
            values = values.isel(wavelength=nearest_band(root["wavelength"].values, wavelength))
        image = raster.read(values, np.array([len(values) // 2]))
        norm = scale(image, logarithmic="log_sd" in root)
        return raster.paint(image, np.isfinite(image[0]), VALUES, norm)[0]


def _answer_cells(answer: Answer | InputError | None) -> list[Cell | str]:
    """A lake's mean and its trend."""
    if not isinstance(answer, Answer):
        return ["", "" if answer is None else f"None. {answer}"]
    if any(note.few_samples for note in answer.notes):
        return [Cell(f"{answer.mean}, from few samples", alert=True), answer.trend]
    return [answer.mean, answer.trend]


def _run_cells(lake: Mapping[Hashable, Any]) -> list[Cell | str]:
    """A lake's status, whether it converged, and its seconds, from its row of the summary."""
    converged = {"True": "yes", "False": "no"}.get(lake["converged"], "")
    return [
        Cell(lake["status"], alert=lake["status"] in ("failed", "pending")),
        Cell(converged, alert=converged == "no"),
        "" if pd.isna(lake["seconds"]) else f"{lake['seconds']:.1f}",
    ]


def _lakes(table: pd.DataFrame, rows: list[list[Cell | str]], unreadable: int) -> Section:
    statuses = table["status"].value_counts()
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    text = (
        f"{counted(len(table), 'lake[s]')}: {counts}. Their fits took "
        f"{table['seconds'].sum():.0f} s in all."
    )
    troubles = {
        "failed": (table["status"] == "failed").sum(),
        "did not converge": (table["converged"] == "False").sum(),
        "cannot be read": unreadable,
    }
    alerts = [f"{counted(count, 'lake[s]')} {what}." for what, count in troubles.items() if count]
    header = ["Lake", "Map", "Mean", "Trend", "Status", "Converged", "Seconds", "Message"]
    return Section("Lakes", [text], tables=[Table(header, rows)], alerts=alerts)


def write_index(
    summary: Path,
    page: Path,
    wanted: Wanted,
    lake_pages: bool,
    overwrite: bool,
    progress: bool,
) -> None:
    """With ``lake_pages``, each lake gets its own in a folder beside ``page``."""
    summary = summary / SUMMARY if summary.is_dir() else summary
    table, unreadable = read_summary(summary), 0
    folder = page.with_name(f"{page.stem}-lakes")
    rows: list[list[Cell | str]] = []
    # Only the last part of a name, so that an edited summary cannot lead out of its folder.
    results = [Path(name).name for name in table["file"]]
    pages = [folder / f"{Path(name).stem}.html" for name in results]
    for name, lake_page in zip(results, pages, strict=True):
        if name and lake_pages:
            check_output(lake_page, overwrite)
    bar = Progress("Writing pages", "lake[s]", len(table), progress)
    for k, lake in enumerate(bar.over(table.to_dict("records"))):
        entry, image, message = Cell(lake["lake"]), Cell(""), lake["message"]
        answer, result = None, summary.parent / results[k]
        try:
            if results[k] and lake_pages:
                title, sections, answer = result_page(result, load_if_fitted(result), wanted)
                write_page(pages[k], f"{lake['lake']}: {title}", sections, overwrite)
                entry = entry._replace(link=quote(f"{folder.name}/{pages[k].name}"))
            elif results[k] and (fit := load_if_fitted(result)):
                with quiet():
                    answer = try_answer(fit, wanted.wavelength, None)
            if results[k] and k < _MOST_THUMBNAILS:
                image = Cell("The middle date", picture=_thumbnail(result, wanted.wavelength))
        except InputError as error:
            log.info("Lake %s has no page: %s", lake["lake"], error)
            message, unreadable = str(error), unreadable + 1
        rows.append([entry, image, *_answer_cells(answer), *_run_cells(lake), message])
    title = f"Batch {summary.resolve().parent.name}"
    write_page(page, title, [_lakes(table, rows, unreadable)], overwrite)
