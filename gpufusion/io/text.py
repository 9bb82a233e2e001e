"""Delimited text files to tables of strings."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from gpufusion._errors import InputError, warn
from gpufusion._words import counted
from gpufusion.io import seabass
from gpufusion.io.cells import first_cell
from gpufusion.io.names import find_roles, normalise
from gpufusion.io.options import ReadOptions, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
HEADER_SEARCH_LINES = 300


def _decode(path: Path, given: str | None) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), given)
    if encoding is None and 0 in raw[:2] and raw[:100].count(0) > len(raw[:100]) / 3:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: this is not {encoding} text. Check {option('encoding')}."
            ) from error
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{path}: not UTF-8, so read as Windows-1252. If names look wrong, set "
                f"{option('encoding')}."
            )
    if "\0" in text:
        raise InputError(
            f"{path}: this is not a text table. Save it as CSV, xlsx, NetCDF or GeoTIFF."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def header_score(cells: Iterable[str], options: ReadOptions) -> int:
    """How many of the cells are names that the reader knows or was given."""
    cells = list(cells)
    given = {normalise(name) for name in (*options.columns.values(), options.variable) if name}
    return len(find_roles(cells)) + (".geo" in cells) + len(given & set(map(normalise, cells)))


def _find_header(lines: list[str], options: ReadOptions) -> tuple[int, str, list[str]]:
    """The header's line, separator and cells."""
    splits = [
        (number, separator, next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
        for number, line in enumerate(lines)
        for separator in ",;\t|"
    ]
    number, separator, cells = max(
        splits, key=lambda s: (header_score(s[2], options), len(s[2]) > 1, -s[0], len(s[2]))
    )
    if len(cells) < 3:
        # Spaces separate columns only as a last resort, since titles are full of them.
        scores = [header_score(line.split(), options) for line in lines]
        if max(scores) >= 3:
            number = scores.index(max(scores))
            return number, r"\s+", lines[number].split()
    return number, separator, cells


def named_rows(
    body: pd.DataFrame, header: Sequence[str], first_line: int, label: str
) -> pd.DataFrame:
    """Text cells under their header, indexed by line, without empty rows or unnamed columns."""
    names = [name.strip() for name in header]
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise InputError(f"{label}: the column {repeated[0]!r} appears twice. Rename one.")
    table = body.set_axis(names, axis=1).set_axis(body.index + first_line)
    table = table.loc[:, [bool(name) for name in names]].fillna("")
    table = table.apply(lambda column: column.astype(str).str.strip())
    # Files that were joined end to end repeat their header.
    repeats = (table == table.columns.to_numpy()).all(axis=1)
    return table[(table != "").any(axis=1) & ~repeats]


def _without_commented_rows(table: pd.DataFrame, label: str) -> pd.DataFrame:
    """A # before a full row comments it out, unless it begins a name, as in station #4."""
    if table.empty:
        return table
    first = table.iloc[:, 0]
    marked = first.str.startswith("#")
    if not marked.any():
        return table
    bare = first.str.lstrip("# ")
    named = find_roles(table.columns[:1]).keys() <= {"station"}
    commented = marked & (bare.isin(first[~marked]) | (not named))
    # "#N/A" is a spreadsheet's empty cell.
    commented &= first.str.lower() != "#n/a"
    if commented.any():
        warn(
            f"{label}: left out {counted(commented.sum(), 'row[s]')} that a # comments out, first "
            f"on line {table.index[commented][0]}."
        )
    if (doubtful := marked & ~commented & ~bare.str.fullmatch(r"\d+|N/A")).any():
        warn(
            f"{label}: {counted(doubtful.sum(), 'row[s] [begins|begin] with # and [is|are]')} read "
            f"as data, first {first_cell(first, doubtful)}. Delete any that is a comment."
        )
    return table[~commented]


def read_text_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Every cell as text. Title lines, comment lines and empty rows are skipped."""
    lines = _decode(path, options.encoding).split("\n")
    declared = seabass.take_header(lines)
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty. Give a table with a header row.")
    try:
        # SeaBASS says which line is the header, and it is the first that is left.
        searched = (
            1 + next(k for k, line in enumerate(lines) if line)
            if "fields" in declared
            else HEADER_SEARCH_LINES
        )
        skipped, separator, header = _find_header(lines[:searched], options)
        # A line that starts with # is a comment, unless it is a full row such as "#4,2020-...".
        split = re.compile(separator if len(separator) > 1 else re.escape(separator)).split
        rows = [
            "" if line[:1] == "#" and len(split(line)) < len(header) else line
            for line in lines[skipped + 1 :]
        ]
        with warnings.catch_warnings():
            # pandas only warns when it cuts off the cells of a row that is too long.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            body = pd.read_csv(
                # The filler keeps the line numbers in pandas' messages true.
                io.StringIO("-\n" * skipped + "\n".join([lines[skipped], *rows])),
                sep=separator,
                skiprows=skipped,
                dtype=str,
                na_filter=False,
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (
        csv.Error,
        pd.errors.ParserError,
        pd.errors.ParserWarning,
        pd.errors.EmptyDataError,
    ) as error:
        raise InputError(
            f"{path}: the rows do not match the header ({str(error).strip()}). Give every row "
            "the same columns, and quote cells that contain the separator."
        ) from error
    if len(header) != body.shape[1]:
        raise InputError(f"{path}: a name in the header runs over several lines. Put it on one.")
    table = seabass.apply_header(named_rows(body, header, skipped + 2, str(path)), declared)
    table.attrs["separator"] = separator
    return _without_commented_rows(table, str(path))
