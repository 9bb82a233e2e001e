"""Words that agree with a count, and lists cut short."""

import re

_ALTERNATIVES = re.compile(r"\[(?:([^|\]]*)\|)?([^|\]]*)\]")
_LISTED = 5


def agreeing(count: float, words: str) -> str:
    """Of each ``[one|many]``, the form that suits. ``[s]`` is only for many.

    The words must be our own, since a user's may hold brackets too.
    """
    return _ALTERNATIVES.sub(lambda forms: forms[1 if count == 1 else 2] or "", words)


def counted(count: float, words: str) -> str:
    """Such as ``counted(3, "date[s] [lies|lie]")``, which is "3 dates lie"."""
    return f"{count} {agreeing(count, words)}"


def some_of(names: list[str]) -> str:
    """The first few, and a count of the rest."""
    listed = ", ".join(names[:_LISTED])
    return listed if len(names) <= _LISTED else f"{listed} and {len(names) - _LISTED} more"
