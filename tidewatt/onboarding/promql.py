"""Writing label matchers, and finding the series that a query reads."""

import re
from collections.abc import Collection

from tidewatt_models.wording import listed

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
_NAME = r"[A-Za-z_:][\w:]*"
_TOKEN = re.compile(
    rf"{_STRING}|#.*|\[[^\]]*\]|(?i:by|without|on|ignoring|group_left|group_right)\s*\([^)]*\)|{_NAME}\s*\(|\d[\w.]*"
    rf"""|(?P<selector>(?:{_NAME}\s*)?\{{(?:{_STRING}|[^"'`}}])*\}}|{_NAME})"""
)
_MATCHER = re.compile(rf"(\w+)\s*(=~|!~|!=|=)\s*({_STRING})")
_OPERATORS = {"and", "or", "unless", "bool", "offset", "atan2", "inf", "nan", "group_left", "group_right"}
_AGGREGATION = re.compile(r"\s*(by|without)\s*\(", re.IGNORECASE)
_LONGEST_SHOWN = 160
_MOST_SHOWN = 3


def matcher(label: str, values: Collection[str]) -> str:
    """A label matcher for exactly these values, whatever characters they hold."""
    if len(values) == 1:
        return f"{label}={_string(*values)}"
    return f"{label}=~" + _string("|".join(re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", one) for one in sorted(values)))


def _string(text: str) -> str:
    """A PromQL string. `$` is escaped too, since the agent replaces words such as `$window`."""
    letters = (f"\\{one}" if one in '"\\' else one for one in text)
    return '"' + "".join(one if one.isprintable() and one != "$" else f"\\U{ord(one):08x}" for one in letters) + '"'


def selectors_in(query: str) -> list[str]:
    """Each metric with its label matchers, such as `up{job="node"}`, in the query's order."""
    selectors = (found[0] for found in _TOKEN.finditer(query) if _is_selector(found))
    return [re.sub(r",}$", "}", selector).removesuffix("{}") for selector in selectors]


def outline(query: str) -> str:
    """The query without its label matchers and spaces."""
    bare = _TOKEN.sub(lambda found: found[0].partition("{")[0] if _is_selector(found) else found[0], query)
    return "".join(bare.split())


def _is_selector(found: re.Match[str]) -> bool:
    named = found["selector"] and found[0].casefold() not in _OPERATORS
    return bool(named and not _AGGREGATION.match(found.string, found.end()))


def exclude_each_other(one: str, other: str) -> bool:
    """Whether the text of two selectors shows that no series can match both."""
    first, second = (
        {label: value[1:-1] for label, operator, value in _MATCHER.findall(selector) if operator == "="}
        | {"__name__": selector.partition("{")[0].strip()}
        for selector in (one, other)
    )
    return any(value and second.get(label) not in (None, "", value) for label, value in first.items())


def described(query: str) -> str:
    """A short query whole. For a long one, the first series that it reads, which can be tried in Prometheus."""
    if len(query) <= _LONGEST_SHOWN:
        return f"The query: {query}"
    if not (selectors := list(dict.fromkeys(selectors_in(query)))):
        return f"The query begins: {query[:_LONGEST_SHOWN]}"
    shown: list[str] = []
    for selector in selectors[:_MOST_SHOWN]:
        if not shown or len("".join([*shown, selector])) <= _LONGEST_SHOWN:
            shown.append(selector if len(selector) <= _LONGEST_SHOWN else f"{selector[:_LONGEST_SHOWN]}...")
    rest = len(selectors) - len(shown)
    return f"The query reads {listed([*shown, f'{rest} more'] if rest else shown)}"
