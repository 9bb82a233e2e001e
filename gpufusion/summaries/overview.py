"""A fit at a glance, as a notebook shows it."""

from collections.abc import Mapping
from html import escape
from typing import Any

from gpufusion._registry import MODELS


def overview(settings: Mapping[str, Any], facts: Mapping[str, str], hint: str) -> str:
    """HTML of the model's name, a row for each of the ``facts``, and what to do next."""
    model = f"{MODELS[settings['model']].title}, with the {settings['preset']} preset"
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in facts.items()
        if text
    )
    return f"<div><b>{escape(model)}</b><table>{rows}</table><p>{escape(hint)}</p></div>"


def named(attrs: Mapping[str, str], transform: str = "none") -> str:
    """A source's variable, with its units and its transform."""
    units = f" ({attrs['units']})" if attrs["units"] else ""
    return f"{attrs['name']}{units}{'' if transform == 'none' else f', under {transform}'}"
