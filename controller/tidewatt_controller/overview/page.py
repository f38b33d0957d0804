"""Turning a page into HTML. It holds all that it needs, and loads nothing else."""

import base64
import hashlib
import re
import shlex
from importlib.resources import files
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from tidewatt_controller.overview import plots
from tidewatt_controller.overview.records import Overview
from tidewatt_models import wording
from tidewatt_models.guard_wording import guard_state
from tidewatt_models.ledger.savings import COUNTERFACTUAL

_MOST = {"rows": 200, "troubles": 6, "site_troubles": 60, "overrides": 20, "notes": 8, "events": 300}
_STYLE, _SCRIPT = ((files(__package__) / "templates" / name).read_text("utf-8") for name in ("page.css", "page.js"))

_RTL = "\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff"
_RTL_RUN = re.compile(rf"([{_RTL}]+(?:[-_ \d\u200c\u200d]+[{_RTL}]+)*[-_\d]*)")
_DIRECTION_MARKS = re.compile("[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")


def _source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _prose(text: str) -> Markup:
    """Escape text, and isolate each right-to-left run so that it does not reorder the names and figures beside it."""
    parts = _RTL_RUN.split(_DIRECTION_MARKS.sub("", text))
    return Markup().join(Markup("<bdi>%s</bdi>") % one if odd % 2 else escape(one) for odd, one in enumerate(parts))


def _address(**parameters: str | None) -> str:
    """A link to another view of the page. It is relative, so that it works behind a proxy."""
    query = urlencode({name: value for name, value in parameters.items() if value})
    return f"?{query}" if query else "."


HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; style-src {_source(_STYLE)}; script-src {_source(_SCRIPT)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}

_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_templates.filters |= {
    "figure": lambda value: "\N{EN DASH}" if value is None else wording.number(round(value, 2)),
    "moment": wording.moment,
    "when": wording.when,
    "prose": _prose,
    "shell": shlex.quote,
    "guard_state": guard_state,
}
_templates.tests["begins"] = lambda site, sentence: sentence.startswith(f"{site}: ")
_templates.globals |= {
    "style": Markup(_STYLE),
    "script": Markup(_SCRIPT),
    "most": _MOST,
    "plot": plots,
    "address": _address,
    "counterfactual": COUNTERFACTUAL,
}


def render(
    overview: Overview, view: str = "status", site: str | None = None, service: str | None = None, **parts: object
) -> str:
    """The HTML of one view. `overview` is that of `site` or `service`, and `parts` are the template's other values."""
    template = _templates.get_template(f"{view}.html")
    return template.render({"overview": overview, "only": site, "service": service, "groups": []} | parts)
