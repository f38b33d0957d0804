"""Templates and figures, put together in one file that needs nothing from outside."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED, PURPLE, GREY, YELLOW = (
    *("#2b6cb0", "#dd8a2b", "#2f9e6e", "#c53030", "#805ad5", "#8a94a0", "#e8c547"),
)
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": mpl.rcsetup.cycler(color=[BLUE, ORANGE, GREEN, PURPLE, RED, YELLOW, GREY]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "date.converter": "concise",
    "font.size": 9,
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",  # the browser has fonts for names in any script
    "svg.hashsalt": "tidewatt",  # the same inputs give the same bytes
    "text.parse_math": False,  # a site's name is text, even with dollars in it
}
_WIDTH_INCHES = 9.6


@dataclass
class Chart:
    axes: list[Axes]
    uri: str = ""


@contextmanager
def chart(rows: int = 1, columns: int = 1, height_inches: float = 2.8, **options: Any) -> Iterator[Chart]:
    """Draw on its axes; afterwards it holds the picture as a data URI."""
    with mpl.rc_context(_STYLE):
        figure = Figure((_WIDTH_INCHES, height_inches), layout="constrained")
        drawing = Chart(list(np.ravel(figure.subplots(rows, columns, squeeze=False, **options))))
        yield drawing
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    drawing.uri = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def legend_beside(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def tonnes(kg: float) -> str:
    return f"{kg / 1000:,.{1 if abs(kg) >= 100_000 else 2 if abs(kg) >= 1000 else 3}f}"


def percent(share: float | None, digits: int = 1) -> str:
    return "n/a" if share is None else f"{share:z.{digits}%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"tonnes": tonnes, "percent": percent, "whole": lambda value: f"{value:z,.0f}"}
    return environment.get_template(template).render(values)
