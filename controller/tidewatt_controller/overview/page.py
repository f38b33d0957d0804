"""The status page. It holds all that it needs, and its size is bounded whatever the number of sites."""

import base64
import hashlib
import shlex
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from tidewatt_controller.overview import charts
from tidewatt_controller.overview.records import Overview
from tidewatt_controller.overview.schedule import Outlook
from tidewatt_models import wording
from tidewatt_models.guard_wording import guard_state
from tidewatt_models.ledger.savings import COUNTERFACTUAL

_MOST = {"charted": 8, "rows": 200, "flows": 8, "troubles": 6, "site_troubles": 12, "overrides": 20, "notes": 8}
_STYLE, _SCRIPT = ((files(__package__) / "templates" / name).read_text("utf-8") for name in ("page.css", "page.js"))


def _source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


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
    "number": wording.number,
    "moment": wording.moment,
    "shell": shlex.quote,
    "guard_state": guard_state,
}
_templates.globals |= {"style": Markup(_STYLE), "script": Markup(_SCRIPT), "most": _MOST, "plot": charts}


def render(overview: Overview, outlook: Outlook | None, only: str | None = None) -> str:
    """With `only`, that site's page, which adds a table of its steps."""
    sites = [site for site in overview.sites if only in (None, site.name)]
    charted = sites[: _MOST["charted"]]
    times = outlook.times if outlook else []
    series = {site.name: one for site in charted if outlook and (one := outlook.site(site.name))}
    most_g_per_kwh = max(
        (one.carbon_g_per_kwh.max() for one in series.values() if one.carbon_g_per_kwh is not None), default=0
    )
    flows = [flow for flow in outlook.flows if only in (None, flow.source, flow.to)] if outlook else []
    return _templates.get_template("page.html").render(
        overview=overview,
        only=only,
        counterfactual=COUNTERFACTUAL,
        sites=sites,
        charted=charted,
        times=times,
        series=series,
        shadow=bool(outlook and outlook.plan.shadow),
        charts={name: charts.site_charts(one, times, most_g_per_kwh) for name, one in series.items()},
        flow_count=len(flows),
        flow_charts=[charts.flow_chart(flow, times) for flow in flows[: _MOST["flows"]]],
    )
