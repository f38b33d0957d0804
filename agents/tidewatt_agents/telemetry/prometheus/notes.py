"""Detects a partial result from a reply's warnings. It is refused, since too little load would stop servers."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from tidewatt_models.errors import InputError

# Thanos and Prometheus before 3.0 put the engine's mere hints among the warnings.
_HINT = re.compile(r"PromQL info: |PromQL warning: sort is ineffective|^\d+ more info annotations omitted$")
_OF_THE_QUERY = "PromQL warning: "
_LONGEST_QUOTE = 200


class QueryError(InputError):
    """One query is at fault, and the others may still work."""


class PartialError(QueryError):
    """Some of the server's storage did not answer, so asking later may give the whole."""


def require_whole(reply: Mapping[str, Any], harmless: Iterable[str]) -> None:
    if reply.get("isPartial"):
        raise PartialError("gave a part of its result: a storage node of VictoriaMetrics did not answer")
    warnings = reply.get("warnings") or []
    texts = map(str, warnings if isinstance(warnings, list) else [warnings])
    if serious := [text for text in texts if not (_HINT.search(text) or any(part in text for part in harmless))]:
        kind = QueryError if all(_OF_THE_QUERY in text for text in serious) else PartialError
        raise kind(f"gave what may be a part of its result: {str(serious)[:_LONGEST_QUOTE]}")
