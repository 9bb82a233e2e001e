"""Options for reading and preparing sources. A `Recipe` applies them."""

from typing import Any

import click

from gpufusion._choices import OTHER, PAIR, SINGLE
from gpufusion._errors import InputError
from gpufusion._reading import COMMON, PER_SOURCE, Option
from gpufusion.cli.options import Decorator, combined


def _flag(key: str, option: Option) -> Decorator:
    return click.option(
        f"--{key}".replace("_", "-"),
        type=click.Choice(option.choices) if option.choices else option.kinds[0],
        multiple=option.repeated,
        metavar=option.metavar,
        help=option.text,
    )


def source_options(roles: tuple[str, ...], or_single: bool = False) -> Decorator:
    """An argument for each role, and the options for reading them.

    With ``or_single`` the second may be left out, and `choose_roles` sorts out what was given.
    """
    prefixes = ["" if role in SINGLE else f"{role}-" for role in roles] + [""] * or_single
    return combined(
        *(
            click.argument(role, required=not (k and (or_single or role == OTHER)))
            for k, role in enumerate(roles)
        ),
        *(_flag(key, option) for key, option in COMMON.items()),
        *(_flag(prefix + key, own) for prefix in prefixes for key, own in PER_SOURCE.items()),
    )


def as_given(given: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The options of SOURCE and of OTHER, and those of both, for writing another command."""
    own = [{name: given[prefix + name] for name in PER_SOURCE} for prefix in ("", f"{OTHER}_")]
    return own, {name: given[name] for name in COMMON}


def choose_roles(given: dict[str, Any]) -> tuple[str, ...]:
    """Whether one source or two were given. Only the settings for those stay in ``given``."""
    single = given["covariate"] is None
    for prefix in ("response_", "covariate_") if single else ("",):
        for key in (prefix + name for name in PER_SOURCE):
            if given.pop(key) not in (None, ()):
                other = key.removeprefix(prefix) if single else f"response_{key}"
                flags = (f"--{name.replace('_', '-')}" for name in (key, other))
                raise InputError(
                    "With {} source(s), {} does not apply. Use {}.".format(2 - single, *flags)
                )
    if single:
        given["source"], _ = given.pop("response"), given.pop("covariate")
    return SINGLE if single else PAIR
