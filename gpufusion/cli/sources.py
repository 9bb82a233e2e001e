"""Options for reading and preparing sources. A `Recipe` applies them."""

from typing import Any

import click

from gpufusion._choices import OTHER, PAIR, SINGLE
from gpufusion._errors import InputError, warn
from gpufusion._reading import COMMON, PER_SOURCE, Option
from gpufusion._words import counted
from gpufusion.cli.options import Decorator, combined


class _OrBlank(click.ParamType):
    """Another type, or the empty text that skips one of several covariates.

    If ``listed``, commas may join several values for one of them.
    """

    def __init__(self, kind: click.ParamType, listed: bool) -> None:
        self.kind, self.name, self.listed = kind, kind.name, listed

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str | None:
        return self.kind.get_metavar(param, ctx)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if self.listed and "," in str(value):
            return tuple(self.kind.convert(part, param, ctx) for part in value.split(","))
        return value if value == "" else self.kind.convert(value, param, ctx)


def _flag(key: str, option: Option) -> Decorator:
    kind = click.types.convert_type(
        click.Choice(option.choices) if option.choices else option.kinds[0]
    )
    several = key.startswith("covariate-")
    return click.option(
        f"--{key}".replace("_", "-"),
        type=_OrBlank(kind, option.repeated and float in option.kinds) if several else kind,
        multiple=option.repeated or several,
        metavar=option.metavar,
        help=option.text,
    )


def source_options(roles: tuple[str, ...], or_single: bool = False) -> Decorator:
    """An argument for each role, and the options for reading them.

    With ``or_single`` the second may be left out, and `choose_roles` sorts out what was given.
    """
    prefixes = ["" if role in SINGLE else f"{role}-" for role in roles]
    if or_single:
        prefixes.append("")
    return combined(
        *(
            click.argument(
                role,
                required=not (k and (or_single or role == OTHER)),
                nargs=-1 if role == "covariate" else 1,
            )
            for k, role in enumerate(roles)
        ),
        *(_flag(key, option) for key, option in COMMON.items()),
        *(
            _flag(prefix + key, setting)
            for prefix in prefixes
            for key, setting in PER_SOURCE.items()
        ),
    )


def settle_covariates(given: dict[str, Any]) -> None:
    """With one covariate, its options are like any others: the last to be given holds."""
    alone = len(given["covariate"]) <= 1
    repeated = {f"covariate_{key}" for key, option in PER_SOURCE.items() if option.repeated}
    for key in [key for key in given if key.startswith("covariate")]:
        values = given[key]
        if alone:
            each = (
                value if isinstance(value, tuple) else [value] for value in values if value != ""
            )
            values = tuple(one for listed in each for one in listed)
        if alone and key == "covariate_var" and len(set(values)) > 1:
            warn(
                f"There is one covariate, so only {values[-1]!r} is read. For all, give "
                f"--covariate-var {','.join(values)}."
            )
        given[key] = (values[-1] if alone and key not in repeated else values) if values else None


def as_given(given: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The options of SOURCE and of OTHER, and those of both, for writing another command."""
    per_source = [
        {name: given[prefix + name] for name in PER_SOURCE} for prefix in ("", f"{OTHER}_")
    ]
    return per_source, {name: given[name] for name in COMMON}


def choose_roles(given: dict[str, Any]) -> tuple[str, ...]:
    """Whether one source or two were given. Only the settings for those stay in ``given``."""
    single = given["covariate"] is None
    for prefix in ("response_", "covariate_") if single else ("",):
        for key in (prefix + name for name in PER_SOURCE):
            if given.pop(key) not in (None, ()):
                other = key.removeprefix(prefix) if single else f"response_{key}"
                flags = (f"--{name.replace('_', '-')}" for name in (key, other))
                sources = counted(1 if single else 2, "source[s]")
                raise InputError("With {}, {} does not apply. Use {}.".format(sources, *flags))
    if single:
        given["source"], _ = given.pop("response"), given.pop("covariate")
    return SINGLE if single else PAIR
