"""Self-contained HTML pages."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from gpufusion._progress import stage
from gpufusion._version import __version__
from gpufusion.io.atomic import atomic_output

DPI = 110
# In inches. A wider figure gets a whole row of the page.
_HALF_WIDTH = 7


def embedded(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def as_png(figure: Figure) -> bytes:
    """Straight from the canvas, as `Figure.savefig` would draw it twice."""
    figure.set_dpi(DPI)
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    return buffer.getvalue()


@dataclass
class Panel:
    title: str
    caption: str
    figure: Figure

    @cached_property
    def png(self) -> bytes:
        return as_png(self.figure)

    @property
    def picture(self) -> str:
        return embedded(self.png)

    @property
    def wide(self) -> bool:
        return self.figure.get_figwidth() > _HALF_WIDTH


class Cell(NamedTuple):
    """A table's entry that is more than text."""

    text: str
    link: str = ""
    picture: str = ""
    alert: bool = False


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    folded: str = ""  # a title to click on, if the table starts hidden


class Layer(NamedTuple):
    """One map of a date selector: an image for each date, behind fixed axes."""

    title: str
    axes: str
    box: tuple[float, ...]  # the images' left, top, width and height, in percent of the axes'
    images: list[str]


class Selector(NamedTuple):
    dates: list[str]
    first: int
    layers: list[Layer]


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    selector: Selector | None = None
    alerts: list[str] = field(default_factory=list)


def write_page(path: Path, title: str, sections: Sequence[Section], overwrite: bool) -> None:
    """A page that works offline. All text is escaped."""
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, trim_blocks=True).from_string(source)
    with stage("Drawing the figures"):
        text = template.render(title=title, sections=sections, version=__version__)
    with atomic_output(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
