"""The Scope 2 report as HTML. It is one file with no script, so it can be mailed or printed."""

from datetime import datetime

from jinja2 import Environment, PackageLoader, StrictUndefined

from tidewatt_models.ledger.scope2 import Scope2Report, caveats

POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
HEADERS = {"Content-Security-Policy": POLICY, "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def amount(value: float | None) -> str:
    return "-" if value is None else f"{value:,.1f}"


def hours(value: float) -> str:
    return f"{value:,.2f}".rstrip("0").rstrip(".")


def _time(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M}"


_templates = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_templates.filters |= {"amount": amount, "hours": hours, "time": _time}


def render(report: Scope2Report) -> str:
    return _templates.get_template("scope2.html").render(report=report, caveats=caveats(report), policy=POLICY)
