"""Choosing values by their quality levels and flags."""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.io.fills import numbers_in
from gpufusion.io.names import find_name, listing, normalise
from gpufusion.io.options import ReadOptions, option

# The attributes of each variable or column, by its name.
Described = Mapping[Hashable, Mapping[Any, Any]]

_LEVELS, _FLAGS = {"quality", "qual", "ql"}, {"flag", "flags", "qc", "qa"}
_FILLER = {"level", "levels", "l2", "l2p", "l3", "pixel"}
_GOOD, _BAD = "best|good|excellent", "bad|worst|poor|no_?data|not_?processed|unusable"


def describe_dropped(count: int, reason: str) -> str:
    """A ``reason`` begins with a verb, as `agreeing` takes it. The rest may be the user's text."""
    verb, bracket, rest = reason.partition("]")
    values, missing = counted(count, f"value[s] {verb}{bracket}"), agreeing(count, "[counts|count]")
    return f"{values}{rest}, and {missing} as missing"


class Screen(NamedTuple):
    """Values for which ``keeps`` is false of ``variable`` are left out, because of ``reason``."""

    variable: Hashable
    keeps: Callable[[np.ndarray], np.ndarray]
    reason: str


def _words(name: Hashable) -> list[str]:
    return normalise(name).split("_")


def _stem(name: Hashable) -> set[str]:
    """What a quality variable's name says that it is about."""
    return set(_words(name)) - _LEVELS - _FLAGS - _FILLER


def _describes(quality: Hashable, name: Hashable) -> bool:
    """lswt_quality_level describes lswt, lswt_mean and lake_surface_water_temperature."""
    words = _words(name)
    stem, initials = _stem(quality), "".join(word[:1] for word in words)
    return bool(stem) and stem <= {*words, initials}


def _own_quality(variables: Described, name: Hashable, kinds: set[str], label: str) -> Hashable:
    rating = [other for other in variables if (_LEVELS | _FLAGS) & set(_words(other))]
    fitting = [other for other in rating if kinds & set(_words(other)) and other != name]
    linked = str(variables.get(name, {}).get("ancillary_variables", "")).split()
    remedy = f"Name the right one with {option('quality_variable')}."
    candidates: list[Hashable]
    for candidates in (
        [other for other in fitting if str(other) in linked],
        [other for other in fitting if _describes(other, name)],
        [other for other in fitting if not _stem(other)],
    ):
        # A level says more than a flag beside it.
        candidates = [other for other in candidates if _LEVELS & set(_words(other))] or candidates
        if len(candidates) == 1:
            return candidates[0]
        fitting = candidates or fitting
    measured = [other for other in variables if other not in rating and other != name]
    free = [other for other in fitting if not any(_describes(other, k) for k in measured)]
    if len(fitting) != 1 or not free:
        among = f" There are: {listing(fitting)}." if fitting else ""
        raise InputError(
            f"{label}: cannot tell which variable holds the quality level of {name}.{among} "
            + remedy
        )
    warn(f"{label}: {name} is screened by {free[0]}, which may rate another variable. {remedy}")
    return free[0]


def _meanings(attrs: Mapping[Any, Any], key: str) -> list[tuple[str, int]]:
    names = str(attrs.get("flag_meanings", "")).lower().replace(",", " ").split()
    return list(zip(names, map(int, numbers_in(attrs.get(key, ()))), strict=False))


def _check_direction(
    name: Hashable, attrs: Mapping[Any, Any], low: float, high: float, label: str
) -> None:
    """Refuse a threshold that would keep the bad values, and drop the good ones."""
    if "flag_masks" in attrs and (low > 0 or 0 < high < np.inf):
        raise InputError(
            f"{label}: {name} holds flags, and not levels. Keep what has none with 0 for "
            f"{option('max_quality')}, or name some with drop-flags likewise."
        )
    levels = _meanings(attrs, "flag_values")
    good, bad = ([level for word, level in levels if re.search(k, word)] for k in (_GOOD, _BAD))
    if good and bad and not any(low <= level <= high for level in good):
        lowest = min(good) < low
        if any(low <= level <= high for level in bad):
            raise InputError(
                f"{label}: the best level of {name} is its {'lowest' if lowest else 'highest'} "
                f"({attrs['flag_meanings']}), so this would keep the bad values. Use "
                f"{option('max_quality' if lowest else 'min_quality')}."
            )


def _by_level(variables: Described, name: Hashable, options: ReadOptions, label: str) -> Screen:
    low = -np.inf if options.min_quality is None else options.min_quality
    high = np.inf if options.max_quality is None else options.max_quality
    quality = (
        find_name(variables, options.quality_variable, "variable", label)
        if options.quality_variable
        else _own_quality(variables, name, _LEVELS | (_FLAGS if high < np.inf else set()), label)
    )
    _check_direction(quality, variables[quality], low, high, label)
    ends = []
    if low > -np.inf:
        ends.append(f"below {low:g}")
    if high < np.inf:
        ends.append(f"above {high:g}")
    reason = f"[is|are] of quality {' or '.join(ends)} in {quality}"
    return Screen(quality, lambda levels: (low <= levels) & (levels <= high), reason)


def _by_flag(variables: Described, options: ReadOptions, label: str) -> Screen:
    wanted = [flag.lower() for flag in options.drop_flags or ()]
    known = {
        name: dict(_meanings(attrs, "flag_masks") or _meanings(attrs, "flag_values"))
        for name, attrs in variables.items()
    }
    holders = [name for name, flags in known.items() if set(wanted) <= flags.keys()]
    if len(holders) > 1 and options.quality_variable:
        holders = [find_name(holders, options.quality_variable, "variable of these flags", label)]
    if len(holders) != 1:
        offered = "; ".join(
            f"{name}: {', '.join(meanings)}" for name, meanings in known.items() if meanings
        )
        raise InputError(
            f"{label}: {len(holders)} variables have the flags {', '.join(wanted)}. Choose flags "
            f"of one variable ({offered or 'none names its flags'}), and name it with "
            f"{option('quality_variable')}."
        )
    attrs = variables[holders[0]]
    masks, states = (dict(_meanings(attrs, key)) for key in ("flag_masks", "flag_values"))

    def keeps(flags: np.ndarray) -> np.ndarray:
        # CF: a mask alone is set if any of its bits is. With a value, the bits must equal that.
        bits, kept = np.nan_to_num(flags).astype(np.int64), ~np.isnan(flags)
        for flag in wanted:
            masked = bits & np.array(masks.get(flag, -1)).astype(np.int64)
            kept &= masked != states[flag] if flag in states else masked == 0
        return kept

    return Screen(holders[0], keeps, f"[is|are] flagged {', '.join(wanted)} in {holders[0]}")


def screens(variables: Described, name: Hashable, options: ReadOptions, label: str) -> list[Screen]:
    """What the options ask of the quality of variable ``name``."""
    by_level = [_by_level(variables, name, options, label)] if options.screened else []
    return by_level + ([_by_flag(variables, options, label)] if options.drop_flags else [])
