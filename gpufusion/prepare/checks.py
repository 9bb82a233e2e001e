"""Checks on settings, shared by the models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, ClassVar

from gpufusion._errors import InputError


@dataclass(frozen=True)
class Description:
    """A model's settings, as the fields of a frozen dataclass."""

    name: ClassVar[str]

    def _changed(self) -> dict[str, Any]:
        """The model, and its settings that differ from the defaults."""
        changed = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        return {"model": self.name} | changed

    def _options(self) -> str:
        """The model and its changed settings, as command-line options."""
        return " ".join(
            f"--{name.replace('_', '-')} {value}"
            for name, given in self._changed().items()
            for value in (given if isinstance(given, tuple) else [given])
        )


def one_of(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        listing = ", ".join(str(choice) for choice in choices if choice is not None)
        raise InputError(f"{name} cannot be {value!r}. Use one of: {listing}.")


def positive(name: str, value: object) -> float | None:
    """The value as a built-in float. ``None`` passes."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} cannot be {value!r}. Use a positive number.")
    return float(value)


def whole(name: str, value: object, least: int) -> int:
    """The value as a built-in int."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} cannot be {value!r}. Use a whole number, at least {least}.")
    return int(value)


def share(name: str, value: object) -> float:
    """The value as a built-in float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} cannot be {value!r}. Use a number from 0 to 1.")
    return float(value)


def at_most_one(**values: object) -> None:
    given = [name for name, value in values.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} cannot be set together. Keep one.")


def require_positive(settings: object, *names: str) -> None:
    """Check fields of a frozen dataclass that may be ``None``, and make them built-in floats."""
    for name in names:
        object.__setattr__(settings, name, positive(name, getattr(settings, name)))


def require_whole(settings: object, name: str, least: int) -> None:
    """Check a whole-number field that may be ``None``, and make it a built-in int."""
    if (value := getattr(settings, name)) is not None:
        object.__setattr__(settings, name, whole(name, value, least))


def require_share(settings: object, *names: str) -> None:
    """Check fields from 0 to 1 that may be ``None``, and make them built-in floats."""
    for name in names:
        if (value := getattr(settings, name)) is not None:
            object.__setattr__(settings, name, share(name, value))
