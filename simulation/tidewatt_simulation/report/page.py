"""Templates and figures, put together in one file that needs nothing from outside."""

import base64
import io
import math
import textwrap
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
IDLE_POWER = (
    "A site's operating carbon goes to its pools by their power. Within a pool, all carbon goes by work done, so idle "
    "servers are shared among the services and batch that the pool ran in that step. A pool that ran nothing is idle."
)
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": mpl.rcsetup.cycler(color=[BLUE, ORANGE, GREEN, PURPLE, RED, YELLOW, GREY, "black"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "font.size": 9,
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",  # the browser has fonts for names in any script
    "svg.hashsalt": "tidewatt",  # the same inputs give the same bytes
    "text.parse_math": False,  # a site's name is text, even with dollars in it
}
_WIDTH_INCHES = 9.6
_PHONE_WIDTH_INCHES = 3.6  # fills a phone without shrinking its labels
_PHONE_PANEL_INCHES = 2.2  # the most that one of several panels adds to the height
_PHONE_TITLE_LETTERS, _PHONE_LEGEND_LETTERS = 30, 22


@dataclass
class Chart:
    """Once drawn, it holds two pictures as data URIs: one for a wide screen and one for a phone."""

    axes: list[Axes]
    uri: str = ""
    phone_uri: str = ""


@contextmanager
def chart(rows: int = 1, columns: int = 1, height_inches: float = 2.8, **options: Any) -> Iterator[Chart]:
    """Yield a chart to draw on. Its pictures are made when the block ends."""
    with mpl.rc_context(_STYLE):
        figure = Figure((_WIDTH_INCHES, height_inches), layout="constrained")
        drawing = Chart(list(np.ravel(figure.subplots(rows, columns, squeeze=False, **options))))
        yield drawing
        drawing.uri = _data_uri(figure)
        _rearrange_for_phone(figure, side_by_side=columns > 1)
        drawing.phone_uri = _data_uri(figure)
    drawing.axes = []  # a report of many sites need not hold all their figures


def _data_uri(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _rearrange_for_phone(figure: Figure, side_by_side: bool) -> None:
    """Stack the panels, wrap their titles, and gather their legends underneath."""
    height_inches = figure.get_figheight()
    if side_by_side:
        grid = figure.add_gridspec(len(figure.axes), 1)
        for row, axes in enumerate(figure.axes):
            axes.set_subplotspec(grid[row])
            axes.tick_params(labelleft=True)
        height_inches = len(figure.axes) * min(height_inches, _PHONE_PANEL_INCHES)
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.set_title(textwrap.fill(axes.get_title("left"), _PHONE_TITLE_LETTERS))
        if legend := axes.get_legend():
            handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
            legend.remove()
    if entries:
        columns = 2 if max(map(len, entries)) <= _PHONE_LEGEND_LETTERS else 1
        figure.legend(entries.values(), entries, loc="outside lower left", ncols=columns, columnspacing=1)
        height_inches += 0.2 * len(entries) / columns
    figure.set_size_inches(_PHONE_WIDTH_INCHES, height_inches + 0.3)


def legend_beside(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def tonnes(kg: float) -> str:
    return f"{kg / 1000:,.{1 if abs(kg) >= 100_000 else 2 if abs(kg) >= 1000 else 3}f}"


def percent(share: float | None, digits: int = 1) -> str:
    return "n/a" if share is None else f"{share:z.{digits}%}"


def figure(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None else f"{value:z,.{digits}f}"


def milligrams(grams: float | None) -> str:
    """`grams` in mg, to three digits at least, since a language model's answer may cost a thousand web pages."""
    if not grams:
        return figure(grams)
    return figure(1000 * grams, max(0, 2 - math.floor(math.log10(1000 * abs(grams)))))


def requests(count: float) -> str:
    """A count of requests, rounded up so that only none shows as 0."""
    return figure(math.ceil(count))


def compared(saving: float | None, other: str = "") -> str:
    """A saving in words, such as "12.0% less than static". A loss is never shown as a negative saving."""
    if saving is None:
        words, link = "not comparable", "with"
    elif round(saving, 3) == 0:
        words, link = "the same", "as"
    elif saving <= -1:
        words, link = f"{1 - saving:,.1f} times as much", "as"
    else:
        words, link = f"{abs(saving):.1%} {'less' if saving > 0 else 'more'}", "than"
    return f"{words} {link} {other}" if other else words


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
    environment.filters |= {"tonnes": tonnes, "percent": percent, "compared": compared, "counted": counted}
    environment.filters |= {"whole": lambda value: f"{value:z,.0f}", "digits": lambda value: f"{value:.5g}"}
    environment.filters |= {"figure": figure, "milligrams": milligrams, "requests": requests, "zip": zip}
    return environment.get_template(template).render(values)
