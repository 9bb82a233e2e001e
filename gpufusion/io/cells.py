"""Table cells to numbers. What could be read in two ways is refused."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.io.options import option

MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-", "<na>", "nat")

_MARKED = r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?"
# A column could be the values if more than this share of its cells are numbers or bounds.
_LEAST_NUMERIC_SHARE = 0.2
# A level of 0.494025 is shown, and so asked for, to six figures.
_SIX_FIGURES = 5e-6


# A value known only by a bound, as in <0.5, or only as beyond one.
BOUNDED = r"([<>\u2264\u2265])\s*=?\s*(.*)"
BELOW = (
    r"<.*|\u2264.*|u|lt|n\.?d\.?|b\.?d\.?l?\.?|b[lq]o?[dql]|l?lo[dq]|mdl|non?t?[ -]?detect.*"
    r"|.*\b(below|less than)\b.*(detect|limit|quanti|\blo[dq]|\bm?dl).*|detected not quantified"
)
ABOVE = r">.*|\u2265.*|gt|adl|tntc|.*\b(above|greater than)\b.*(detect|limit|quanti|operating).*"


def _form(decimal: str, grouping: str) -> str:
    return (
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+|\d*)(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    )


_FORMS = {"point": _form(".", ","), "comma": _form(",", ".")}


def first_cell(column: pd.Series, chosen: pd.Series | np.ndarray) -> str:
    text = str(column[chosen].iloc[0])
    return f"{repr(text) if text else 'an empty cell'} on line {column[chosen].index[0]}"


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed strings, empty where the cell is missing."""
    return column.astype("string").fillna("").str.strip()


def folded(column: pd.Series) -> pd.Series:
    """Text as it is compared: whatever its case, and however its accents are encoded."""
    return as_text(column).str.normalize("NFKC").str.casefold()


def equals_any(cells: np.ndarray | pd.Series, wanted: Sequence[object]) -> np.ndarray:
    """Which cells are one of these, as text in any case or as numbers."""
    given, texts = np.asarray(cells), folded(pd.Series(list(map(str, wanted))))
    numbers = pd.to_numeric(texts, "coerce").dropna().to_numpy(float)
    if given.dtype.kind in "fiu":
        tolerance = _SIX_FIGURES if given.dtype.kind == "f" else 0.0
        return np.isclose(given[..., None], numbers, rtol=tolerance, atol=0).any(axis=-1)
    text = folded(pd.Series(given.ravel()))
    same = text.isin(texts) | pd.to_numeric(text, "coerce").isin(numbers)
    return same.to_numpy(bool).reshape(given.shape)


def _number_text(column: pd.Series) -> pd.Series:
    text = as_text(column)
    if not text.str.isascii().all() or text.str.contains("[ ']").any():
        text = text.str.replace("\u2212", "-").str.replace(
            r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))", "", regex=True
        )
    return text.mask(text.str.lower().isin(MISSING), "")


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column could be the values: it is empty, or a fair part of it is numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return not pd.api.types.is_bool_dtype(column)
    text = _number_text(column)
    filled = text[text != ""].head(1000)
    numbers = filled.str.fullmatch(f"{_MARKED}|{BOUNDED}") & filled.str.contains(r"\d")
    bounds = filled.str.fullmatch("bdl|nd|<.*", case=False)
    return filled.empty or bool(numbers.any() and (numbers | bounds).mean() > _LEAST_NUMERIC_SHARE)


def decimal_mark(columns: list[pd.Series], given: str | None, separator: str, label: str) -> str:
    """``point`` or ``comma``: the one under which all these columns' numbers are well formed."""
    texts = [
        _number_text(column) for column in columns if not pd.api.types.is_numeric_dtype(column)
    ]
    if not texts or (
        given is None and not any(text.str.contains(",", regex=False).any() for text in texts)
    ):
        return "point"
    cells = pd.concat(texts).drop_duplicates().str.replace(BOUNDED, r"\2", regex=True)
    cells = cells[cells.str.fullmatch(_MARKED)]
    misfits = {mark: ~cells.str.fullmatch(form) for mark, form in _FORMS.items()}
    fitting = [mark for mark in ([given] if given else _FORMS) if not misfits[mark].any()]
    if not fitting:
        examples = " and ".join(
            first_cell(cells, misfits[mark]) for mark in ([given] if given else _FORMS)
        )
        cause = f"cannot have a decimal {given}" if given else "mix decimal points and commas"
        raise InputError(
            f"{label}: the numbers {cause}, as in {examples}. Use one mark throughout."
        )
    if len(fitting) > 1 and separator != ";" and (commas := cells.str.contains(",")).any():
        raise InputError(
            f"{label}: the comma in {first_cell(cells, commas)} could mark decimals or thousands. "
            f"Say which with {option('decimal')}."
        )
    return fitting[-1]


def parse_numbers(column: pd.Series, label: str, decimal: str = "point") -> np.ndarray:
    """Floats, with NaN for missing cells. Other text is missing too, with a counted warning."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    text = _number_text(column)
    plain = (
        text.str.replace(".", "").str.replace(",", ".")
        if decimal == "comma"
        else text.str.replace(",", "")
    )
    numbers = pd.to_numeric(plain, errors="coerce").to_numpy(
        dtype=float, na_value=np.nan, copy=True
    )
    unread = ((text != "") & np.isnan(numbers)).to_numpy(dtype=bool)
    if unread.any():
        counts = text[unread].value_counts()
        kinds = ", ".join(f"{count} x {cell!r}" for cell, count in counts.head(5).items())
        warn(
            f"{label}: {counted(unread.sum(), 'cell[s]')} in column {column.name!r} "
            f"{agreeing(unread.sum(), '[is not a number and counts|are not numbers and count]')} "
            f"as missing ({kinds}), first {first_cell(column, unread)}. Write "
            f"{agreeing(unread.sum(), '[a number there to use it|numbers there to use them]')}."
        )
    return numbers
