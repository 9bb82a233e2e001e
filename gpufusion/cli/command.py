"""What all commands share: help with its options in groups and an example, and no long silence."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import click

from gpufusion._progress import breaking_silence
from gpufusion._reading import COMMON, PER_SOURCE
from gpufusion.cli.options import SETTING_NAMES

_ROLES = ("response_", "covariate_", "other_")
_FIRST = "Main options"
# Each group, and its options by their Python names. What is in none goes with the first.
_GROUPS = {
    "Cutting and averaging": tuple(COMMON),
    "Reading a source": tuple(role + name for name in PER_SOURCE for role in ("", *_ROLES)),
    "Model": SETTING_NAMES,
    "Sampling": ("chains", "warmup", "draws", "checkpoint", "checkpoint_seconds"),
    "Running": ("seed", "backend", "workers", "threads", "gpus", "scheduler", "progress", "help"),
}


class Command(click.Command):
    """Takes an ``example``, and the names of the options that should come ``first``."""

    def __init__(
        self, *arguments: Any, example: str, first: Sequence[str] = (), **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        self.example, self._first = example, ("output", *first)

    def invoke(self, ctx: click.Context) -> Any:
        with breaking_silence() if ctx.params.get("progress", True) else nullcontext():
            return super().invoke(ctx)

    def _groups(self, options: dict[str, click.Option]) -> dict[str, list[str]]:
        grouped = {name for names in _GROUPS.values() for name in names}
        first = dict.fromkeys([*self._first, *(name for name in options if name not in grouped)])
        rest = {
            title: [name for name in names if name in options and name not in first]
            for title, names in _GROUPS.items()
        }
        return {_FIRST: [name for name in first if name in options], **rest}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = {str(p.name): p for p in self.params if isinstance(p, click.Option)}
        if (help_option := self.get_help_option(ctx)) is not None:
            options["help"] = help_option
        for title, names in self._groups(options).items():
            # An option that each source has for itself is described once.
            rows: dict[str, tuple[str, str]] = {}
            for name in names:
                term, text = options[name].get_help_record(ctx) or ("", "")
                key = name.partition("_")[2] if name.startswith(_ROLES) else name
                if key in rows and rows[key][1] == text:
                    flags = [word for word in rows[key][0].split() if word.startswith("--")]
                    rows[key] = f"{' '.join(flags)}, {term}", text
                else:
                    rows[name if key in rows else key] = term, text
            if rows:
                with formatter.section(title):
                    formatter.write_dl(list(rows.values()))

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write(f"  gpufusion {self.name} {self.example}".rstrip() + "\n")
