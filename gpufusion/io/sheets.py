"""Excel workbooks to tables of strings."""

import warnings
import zipfile
from pathlib import Path

import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.names import find_name
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.text import HEADER_SEARCH_LINES, header_score, named_rows


def read_sheet(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The named sheet, or the one with the most likely header. A formula gives its stored value."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
            sheets = pd.read_excel(
                path, sheet_name=None, header=None, dtype=str, na_filter=False, engine="openpyxl"
            )
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(
            f"{path}: cannot be read as a workbook ({error}). Save it again as xlsx or CSV."
        ) from error
    if options.sheet is not None:
        name = find_name(sheets, options.sheet, "sheet", str(path))
        sheets = {name: sheets[name]}
    scores = {
        name: [
            header_score(row, options)
            for row in cells.head(HEADER_SEARCH_LINES).fillna("").to_numpy()
        ]
        for name, cells in sheets.items()
        if not cells.empty
    }
    if not scores:
        raise InputError(f"{path}: the workbook is empty. Give a table with a header row.")
    best = max(map(max, scores.values()))
    names = [name for name, by_line in scores.items() if max(by_line) == best]
    if len(names) > 1:
        raise InputError(
            f"{path}: several sheets could be meant ({', '.join(names)}). Name one with "
            f"{option('sheet')}."
        )
    cells, line = sheets[names[0]], scores[names[0]].index(best)
    return named_rows(cells.iloc[line + 1 :], cells.iloc[line].fillna("").tolist(), 1, str(path))
