"""Self-contained HTML pages."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment
from matplotlib.figure import Figure

from gpufusion._version import __version__
from gpufusion.io.atomic import atomic_output

DPI = 110


def embedded(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def picture(figure: Figure, **options: Any) -> str:
    figure.savefig(
        buffer := io.BytesIO(), format="png", dpi=DPI, metadata={"Software": None}, **options
    )
    return embedded(buffer.getvalue())


class Panel(NamedTuple):
    title: str
    caption: str
    figure: Figure

    @property
    def picture(self) -> str:
        return picture(self.figure)

    @property
    def wide(self) -> bool:
        return self.figure.get_figwidth() > 7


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
    text = template.render(title=title, sections=sections, version=__version__)
    with atomic_output(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
