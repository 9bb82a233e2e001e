"""Self-contained HTML pages."""

import base64
import io
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from jinja2 import Environment
from matplotlib.figure import Figure


class Panel(NamedTuple):
    title: str
    caption: str
    figure: Figure
    wide: bool = False

    @property
    def png(self) -> str:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        return base64.b64encode(buffer.getvalue()).decode()


def render_page(title: str, paragraphs: Sequence[str], panels: Sequence[Panel]) -> str:
    """A page that works offline. All text is escaped."""
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = Environment(autoescape=True).from_string(template)
    return page.render(title=title, paragraphs=paragraphs, panels=panels)
