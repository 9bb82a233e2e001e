"""What a reader of a summary must be told."""

from typing import NamedTuple

import numpy as np

from gpufusion._words import agreeing, counted, some_of
from gpufusion.bases.time import YEAR
from gpufusion.summaries.periods import Periods

# Fewer than this are few: stations and samples in all, and samples in one period.
_STATIONS, _SAMPLES, _PER_PERIOD = 5, 50, 3
# A period with less than this share of its days is no measure of the whole of it.
MOSTLY = 0.75
# In days: the least span that parts a trend from the season, and how far past the samples is far.
TELLS_A_TREND, _FAR = 1.5 * YEAR, 120
UNCONVERGED = "This fit has not converged. Do not rely on it."


class Note(NamedTuple):
    text: str
    grave: bool = False  # whether it could change what one concludes
    few_samples: bool = False  # whether that is why
    cut_short: bool = False  # whether it is of a period that runs past the fitted range


class Sampled(NamedTuple):
    """Where and when the trusted source has values."""

    xy: np.ndarray  # (n, 2)
    days: np.ndarray  # (D,)
    seen: np.ndarray  # (n, D)
    gridded: bool  # whether they are images, so that a place is no station


def on_periods(periods: Periods) -> list[Note]:
    notes, covered = [], periods.covered
    for k in np.flatnonzero(covered < 1):
        days = round(covered[k] * periods.lengths[k])
        text = (
            f"The period from {np.datetime64(int(periods.firsts[k]), 'D')} has {days} of its "
            f"{periods.lengths[k]} days in the fitted range, and is summarised over "
            f"{agreeing(days, '[that one|those]')}."
        )
        notes.append(Note(text, grave=covered[k] < MOSTLY, cut_short=True))
    return notes


def on_trends(days: np.ndarray, trends: np.ndarray) -> list[Note]:
    if np.isnan(trends).any():
        return [
            Note(
                "A trend needs four dates, or over a year or more four months, so it is left empty."
            )
        ]
    if np.ptp(days) < TELLS_A_TREND:
        return [Note("The series is too short to tell a trend from the course of one year.")]
    return []


def on_samples(sampled: Sampled, periods: Periods, within: dict[str, np.ndarray]) -> list[Note]:
    """``within`` is which of its places lie in each named region."""
    notes, places, total = [], int(sampled.seen.any(axis=1).sum()), int(sampled.seen.sum())
    noun = "image" if sampled.gridded else "sample"
    by_day = sampled.seen.sum(axis=0)
    if not sampled.gridded and (places < _STATIONS or total < _SAMPLES):
        text = (
            f"This summary rests on few samples: {total:,} at {counted(places, 'station[s]')}. Its "
            "intervals lean on the model's assumptions, and may be too narrow."
        )
        notes.append(Note(text, grave=True, few_samples=True))
    _, days, dates = np.intersect1d(periods.days, sampled.days, return_indices=True)
    counts = np.bincount(periods.period[days], by_day[dates], len(periods.firsts))
    least = 1 if sampled.gridded else _PER_PERIOD
    if periods.lengths.max() > 1 and (thin := int((counts < least).sum())):
        how = f"no {noun}" if least == 1 else f"fewer than {least} {noun}s"
        text = f"In {thin} of the {len(counts)} periods there {'is' if least == 1 else 'are'} {how}"
        notes.append(
            Note(f"{text}, so {agreeing(thin, '[its|their]')} figures rest mostly on the model.")
        )
    far = (periods.days < sampled.days[0] - _FAR) | (periods.days > sampled.days[-1] + _FAR)
    if beyond := int((np.bincount(periods.period, ~far) == 0).sum()):
        text = (
            f"{beyond} of the {len(counts)} periods {agreeing(beyond, '[lies|lie]')} over {_FAR} "
            f"days before the first {noun} or after the last. "
            f"{agreeing(beyond, '[It rests|They rest] on the model, and [pulls|pull]')} the trend "
            "towards zero."
        )
        notes.append(Note(text, grave=True))
    if bare := [name for name, inside in within.items() if not sampled.seen[inside].any()]:
        notes.append(
            Note(f"No {noun} was taken in {some_of(bare)}, so the figures there rest on the model.")
        )
    return notes
