"""Delimited text files to tables of strings."""

import codecs
import csv
import io
import logging
import warnings
from pathlib import Path

import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.names import find_roles

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER_SEARCH_LINES = 100


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            log.info("%s: not UTF-8, so read as Windows-1252. Check accented names.", path)
    if "\0" in text:
        raise InputError(f"{path}: this is not a text table. Save it as UTF-8 CSV or as NetCDF.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The line, separator and cells that name the most known columns."""
    splits = [
        (number, separator, next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
        for number, line in enumerate(lines)
        for separator in ",;\t|"
    ]
    return max(splits, key=lambda split: (len(find_roles(split[2])), -split[0], len(split[2])))


def read_text_table(path: Path) -> pd.DataFrame:
    """Every cell as text, indexed by line number. Title lines and empty rows are skipped."""
    text = _decode(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Give a table with a header row.")
    try:
        lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
        skipped, separator, header = _find_header(lines)
        with warnings.catch_warnings():
            # pandas only warns when it cuts off the cells of a row that is too long.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            table = pd.read_csv(
                io.StringIO(text.split("\n", skipped)[-1]),
                sep=separator,
                dtype=str,
                na_filter=False,
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{path}: the rows do not match the header ({str(error).strip()}). Give every row "
            "the same columns, and quote cells that contain the separator."
        ) from error
    names = [name.strip() for name in header]
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise InputError(f"{path}: the column {repeated[0]!r} appears twice. Rename one.")
    table.columns = pd.Index(names)
    table.index = table.index + skipped + 2
    table = table.loc[:, [bool(name) for name in names]].fillna("")
    table = table.apply(lambda column: column.str.strip())
    table.attrs["separator"] = separator
    return table[(table != "").any(axis=1)]
