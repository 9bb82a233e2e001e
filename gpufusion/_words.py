"""Words that agree with a count."""

import re

_ALTERNATIVES = re.compile(r"\[(?:([^|\]]*)\|)?([^|\]]*)\]")


def agreeing(count: float, words: str) -> str:
    """Of each ``[one|many]``, the form that suits. ``[s]`` is only for many.

    The words must be our own, since a user's may hold brackets too.
    """
    return _ALTERNATIVES.sub(lambda forms: forms[1 if count == 1 else 2] or "", words)


def counted(count: float, words: str) -> str:
    """Such as ``counted(3, "date[s] [lies|lie]")``, which is "3 dates lie"."""
    return f"{count} {agreeing(count, words)}"
