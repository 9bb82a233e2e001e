"""Progress on standard error: bars in a terminal or a notebook, and a few plain lines in a log."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from gpufusion._words import agreeing, counted

Item = TypeVar("Item")

# A log gets a line as a stage starts and for each such share of it, but not too often.
_SHARE, _LEAST_SECONDS = 0.2, 10.0
# Silence is broken after this long, and each time after twice as long, up to the most.
_SILENT_SECONDS, _MOST_SILENT_SECONDS = 20.0, 600.0


class _Activity:
    """What the process is doing, and when it last said so."""

    def __init__(self) -> None:
        self.stages: list[Any] = []
        self.spoke = time.monotonic()


ACTIVITY = _Activity()


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
    ACTIVITY.spoke = time.monotonic()


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


@contextmanager
def stage(what: object) -> Iterator[None]:
    """Name the work in hand, for `breaking_silence`. The name is ``str(what)`` at the time."""
    ACTIVITY.stages.append(what)
    try:
        yield
    finally:
        ACTIVITY.stages.remove(what)


@contextmanager
def quiet() -> Iterator[None]:
    """Without the notes of work that the user did not ask for by name, such as a page's figures."""
    logger = logging.getLogger("gpufusion")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def breaking_silence() -> Iterator[None]:
    """Say what is going on whenever nothing has been said for a while."""
    over, start = threading.Event(), time.monotonic()

    def watch() -> None:
        patience = _SILENT_SECONDS
        while not over.wait(_SILENT_SECONDS / 10):
            if (now := time.monotonic()) - max(ACTIVITY.spoke, start) < patience:
                continue
            stages = list(ACTIVITY.stages)
            # A bar shows that by itself, and a line would break it.
            if not any(isinstance(work, Progress) and work.has_bar for work in stages):
                _say(f"After {_duration(now - start)}: {stages[-1] if stages else 'Working'}.")
                patience = min(2 * patience, _MOST_SILENT_SECONDS)

    watcher = threading.Thread(target=watch, name="gpufusion progress", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()


class Progress:
    """A count of ``units``, such as ``"sweep[s]"``. Use it in a ``with``, or `over` some items."""

    def __init__(
        self, title: str, units: str, total: int | None, shown: bool, done: int = 0
    ) -> None:
        self._title, self._units, self._shown = title, units, shown
        self._total, self._done = total, done
        self._said, self._said_at = done, time.monotonic()
        self._bar: Any = None

    def __str__(self) -> str:
        of = "" if self._total is None else f" of {self._total}"
        return f"{self._title}, {self._done}{of} {agreeing(self._total or self._done, self._units)}"

    @property
    def has_bar(self) -> bool:
        return self._bar is not None

    def __enter__(self) -> "Progress":
        if self._shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            # In the singular, as a slow rate is turned over: 2.5s/fit.
            unit = agreeing(1, self._units)
            # With no total, tqdm would run the count into the unit.
            layout = None if self._total else "{desc}: {n_fmt} [{elapsed}, {rate_fmt}]"
            self._bar = tqdm(
                desc=self._title,
                total=self._total,
                initial=self._done,
                unit=unit,
                bar_format=layout,
            )
        elif self._shown and self._total:
            _say(f"{self._title}: {counted(self._total - self._done, self._units)}.")
        elif self._shown:
            _say(f"{self._title}.")
        ACTIVITY.stages.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        ACTIVITY.stages.remove(self)
        if self._bar is not None:
            self._bar.close()
            ACTIVITY.spoke = time.monotonic()

    def aim_for(self, total: int) -> None:
        self._total = total
        if self._bar is not None:
            self._bar.total = total

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._shown and self._total:
            is_far = self._done - self._said >= _SHARE * self._total
            if is_far and time.monotonic() - self._said_at >= _LEAST_SECONDS:
                self._said, self._said_at = self._done, time.monotonic()
                _say(f"{self}.")

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        with self:
            for item in items:
                yield item
                self.advance()
