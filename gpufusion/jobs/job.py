"""A job: what to read, the model, and how to fit it."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpufusion._choices import PAIR, SINGLE
from gpufusion._errors import InputError
from gpufusion._progress import stage
from gpufusion._registry import FILL_MODELS, MODELS
from gpufusion.fusion.base import checked_sampling
from gpufusion.prepare import checks
from gpufusion.prepare.dates import check_dates
from gpufusion.prepare.recipe import Recipe
from gpufusion.prepare.wavelengths import read_wavelengths


def refuse_strays(strays: set[str], models: str) -> None:
    if strays:
        flag = "--" + min(strays).replace("_", "-")
        raise InputError(f"{flag} does not apply to --model {models}. Leave it out.")


def _checked_fitting(fitting: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a fit, with all that can be checked before the data are read."""
    if "at" in fitting:
        check_dates(fitting["at"])
    checked: dict[str, Any] = fitting | checked_sampling(fitting)
    if "wavelengths" in fitting:
        checked["wavelengths"] = read_wavelengths(fitting["wavelengths"]).tolist()
    return checked


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    model: Any
    fitting: dict[str, Any]  # keywords of the model's `fit`

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Job":
        """Check settings that are named as the options are. ``None`` counts as unset."""
        given = {name: value for name, value in settings.items() if value is not None}
        name = given.pop("model", "ssfpca" if SINGLE[0] in given else "nsd")
        checks.one_of("model", name, list(MODELS))
        kind = MODELS[name].model()
        roles = SINGLE if name in FILL_MODELS else PAIR
        if missing := [role for role in roles if role not in given]:
            raise InputError(f"--model {name} needs a {missing[0]}. Give its file, folder or glob.")
        recipe = Recipe.take(given, roles)
        model = {key: given.pop(key) for key in MODELS[name].settings & given.keys()}
        parameters = inspect.signature(kind.fit).parameters.values()
        refuse_strays(given.keys() - {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}, name)
        fitting = _checked_fitting(given)
        return cls(recipe, kind(**model), fitting)

    def fit(self, progress: bool = False, **more: Any) -> Any:
        with stage("Reading"):
            sources: list[Any] = self.recipe.read(progress)
        if self.model.name in FILL_MODELS:
            # This frees the grid as it was read, land and all, before the fit needs the room.
            sources = [self.model._read(sources.pop())]
        return self.model.fit(*sources, **self.fitting | more, progress=progress)
