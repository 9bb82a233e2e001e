"""Options that commands share, and their way to a model."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import click

from gpufusion._choices import (
    BACKENDS,
    BASES,
    CORRELATIONS,
    CRITERIA,
    DATA_SETTINGS,
    ENGINES,
    KM_PER_UNIT,
    NOISES,
    PRESETS,
    TRANSFORMS,
    TRANSITIONS,
)
from gpufusion._registry import MODELS

Decorator = Callable[[Any], Any]

# Where there are no spectra to take an area of.
PLAIN_TRANSFORMS = click.Choice(["none", "log"])


class _Knots(click.ParamType):
    name = "N|all"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        value = str(value).lower()
        if value != "all" and not value.isdecimal():
            self.fail(f"{value!r} is neither a whole number nor 'all'.", param, ctx)
        return value if value == "all" else int(value)


class _Listed(click.ParamType):
    """A comma list of another type."""

    def __init__(self, item: click.ParamType) -> None:
        self.item = item
        self.name = (
            "|".join(item.choices) if isinstance(item, click.Choice) else item.name
        ) + ",..."

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name if isinstance(self.item, click.Choice | _Knots) else self.name.upper()

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [self.item.convert(part.strip(), param, ctx) for part in value.split(",")]


class _Setting(NamedTuple):
    """A model's setting. Those left unset are chosen by the preset."""

    flag: str
    kind: click.ParamType
    text: str

    @property
    def name(self) -> str:
        return self.flag[2:].replace("-", "_")


_SETTINGS = (
    _Setting(
        "--transform",
        click.Choice(TRANSFORMS),
        "Of the response, or the one source.  [default: none]",
    ),
    _Setting(
        "--covariate-transform",
        click.Choice(TRANSFORMS),
        "Of the covariates, or of each in turn.  [default: none]",
    ),
    _Setting(
        "--max-distance-km",
        click.FLOAT,
        "From a station to its pixel.  [default: two pixel widths]",
    ),
    _Setting(
        "--xy-units", click.Choice(list(KM_PER_UNIT)), "Of projected coordinates that declare none."
    ),
    _Setting(
        "--preset",
        click.Choice(PRESETS),
        "Settings from the data, or the papers' model.  [default: auto]",
    ),
    _Setting(
        "--engine",
        click.Choice(ENGINES),
        "Solve by dense algebra, or sample.  [default: auto, the faster for the size]",
    ),
    _Setting(
        "--noise",
        click.Choice(NOISES),
        "auto allows heavy tails, gross errors and a variance for each station.  [default: auto]",
    ),
    _Setting("--basis", click.Choice(BASES), "The basis over time.  [default: bspline]"),
    _Setting("--n-basis", click.INT, "Basis functions: over time to fuse, over the lake to fill."),
    _Setting("--n-spectral-basis", click.INT, "Basis functions over wavelength."),
    _Setting("--period-days", click.FLOAT, "The Fourier basis's period.  [default: 365.25]"),
    _Setting("--knots", _Knots(), "Spatial knots; all puts one at every site (the full NSD)."),
    _Setting(
        "--correlation", click.Choice(CORRELATIONS), "Spatial correlation.  [default: exponential]"
    ),
    _Setting("--decay", click.FLOAT, "Spatial decay, per unit of the input's own coordinates."),
    _Setting("--range-km", click.FLOAT, "Instead of --decay: where correlation falls to 0.05."),
    _Setting("--slope-decay", click.FLOAT, "The slope's --decay, if it differs."),
    _Setting("--slope-range-km", click.FLOAT, "The slope's --range-km, if it differs."),
    _Setting("--prior-rate", click.FLOAT, "B in a Gamma(2, B) prior on every precision."),
    _Setting("--aggregate", click.STRING, "The period, such as 1MS or 7D.  [default: 1MS]"),
    _Setting("--resolutions", click.INT, "Grids of spatial functions, 1 to 3."),
    _Setting("--n-components", click.INT, "Patterns to extract."),
    _Setting(
        "--criterion",
        click.Choice(CRITERIA),
        "What chooses the basis and the components.  [default: variance]",
    ),
    _Setting("--variance-share", click.FLOAT, "For --criterion variance.  [default: 0.9]"),
    _Setting(
        "--min-coverage",
        click.FLOAT,
        "Images that show less of the lake count as blank.  "
        "[default: 0, or 0.1 for the published ssfpca]",
    ),
    _Setting(
        "--transition",
        click.Choice(TRANSITIONS),
        "Of the dynamics.  [default: diagonal, if images allow]",
    ),
)
SETTING_NAMES = ("model", *(setting.name for setting in _SETTINGS))
# `cv` takes a list for each of these.
TUNABLE = tuple(name for name in SETTING_NAMES if name not in DATA_SETTINGS)


def combined(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def output(metavar: str, text: str, **default: Any) -> Decorator:
    return combined(
        click.option(
            "-o",
            "--output",
            type=Path,
            metavar=metavar,
            help=text,
            **(default or {"required": True}),
        ),
        click.option("--overwrite", is_flag=True, help="Replace existing output."),
    )


def model_options(models: Collection[str], default: str, listed: bool = False) -> Decorator:
    """The settings of these models. If ``listed``, the tunable ones take comma lists."""
    chosen = [_Setting("--model", click.Choice(list(models)), f"The model.  [default: {default}]")]
    for setting in _SETTINGS:
        if setting.name == "transform" and "nsd" not in models:
            setting = setting._replace(
                kind=PLAIN_TRANSFORMS, text="Of the source.  [default: none]"
            )
        if users := [name for name in models if setting.name in MODELS[name].settings]:
            note = "" if len(users) == len(models) else f"({', '.join(users)}) "
            chosen.append(setting._replace(text=note + setting.text))
    return combined(
        *(
            click.option(
                s.flag,
                type=_Listed(s.kind) if listed and s.name in TUNABLE else s.kind,
                multiple=s.name == "covariate_transform",
                help=s.text,
            )
            for s in chosen
        )
    )


def wavelengths(default: str) -> Decorator:
    text = f"For spectra: a comma list, or START:STOP:STEP, in nm.  [default: {default}]"
    return click.option("--wavelengths", metavar="NM", help=text)


wavelength = click.option(
    "--wavelength", type=float, metavar="NM",
    help="For spectra: the band of the maps and series.  [default: the middle one]",
)  # fmt: skip
seed = click.option("--seed", default=0, show_default=True, help="Fixes the result.")
backend = click.option(
    "--backend",
    type=click.Choice(BACKENDS),
    default="auto",
    show_default=True,
    help="auto uses a GPU if there is one and the job is large.",
)
progress = click.option(
    "--progress/--no-progress",
    default=True,
    help="Show progress: bars in a terminal, lines in a log.",
)


cluster = combined(
    click.option(
        "--workers",
        type=int,
        metavar="N",
        help="Local processes; 0 runs in this one.  [default: one a core]",
    ),
    click.option("--threads", default=1, show_default=True, help="Cores for each task."),
    click.option(
        "--gpus", is_flag=True, help="Run every task on a GPU, with a local worker for each."
    ),
    click.option(
        "--scheduler", metavar="ADDRESS|FILE", help="Use this running Dask cluster instead."
    ),
)


def sampling_options(*, chains: str, warmup: str, draws: str) -> Decorator:
    """Each argument describes that option's default."""
    return combined(
        click.option("--chains", type=int, help=f"Independent chains.  [default: {chains}]"),
        click.option(
            "--warmup", type=int, help=f"Sweeps discarded per chain.  [default: {warmup}]"
        ),
        click.option("--draws", type=int, help=f"Draws per chain.  [default: {draws}]"),
        seed,
        backend,
        progress,
    )


def threshold(text: str) -> Decorator:
    return click.option(
        "--threshold", type=float, metavar="X", help=f"{text} In the input's units."
    )


draw_seed = click.option(
    "--seed", type=click.IntRange(0), help="Fixes the joint draws.  [default: the fit's]"
)
