"""What FastAPI cannot see for its OpenAPI description: the bodies that we parse ourselves, and the refusals."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from tidewatt_models.base import Record
from tidewatt_runtime.http.body import MAX_BODY_BYTES, MAX_VALUES
from tidewatt_runtime.http.gate import READER

_SCHEMAS = "#/components/schemas/"
_MEANINGS = {
    400: "The body was cut short.",
    401: "The token is missing or wrong.",
    403: "A client certificate is needed.",
    404: "There is no such thing, or not yet.",
    408: "The body came too slowly.",
    413: f"The body is larger than {MAX_BODY_BYTES // 2**20} MiB, or holds more than {MAX_VALUES:,} values.",
    422: "The request cannot be used, which may be for a rule that no schema can state. `detail` names the cause.",
    429: "Too many requests. `Retry-After` gives the seconds to wait.",
    503: "Not now: try again later, or at a standby.",
}
METRICS_REPLY: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/plain": {}, "application/openmetrics-text": {}}},
}
_HEADERS = {401: "WWW-Authenticate", 429: "Retry-After"}


class Fault(Record):
    detail: str


def faults(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Descriptions of the error `statuses`, for a route's `responses`."""
    content = {"application/json": {"schema": {"$ref": f"{_SCHEMAS}Fault"}}}
    described: dict[int | str, dict[str, Any]] = {}
    for status in statuses:
        described[str(status)] = {"description": _MEANINGS[status], "content": content}
        if header := _HEADERS.get(status):
            described[str(status)]["headers"] = {header: {"required": True, "schema": {"type": "string"}}}
    return described


def takes(kind: type[Record], *, tolerant: bool = False) -> dict[str, Any]:
    """The `openapi_extra` of a route whose `Body` is parsed as `kind`."""
    schema = kind.model_json_schema(ref_template=_SCHEMAS + "{model}-Body")
    for part in (schema, *schema.get("$defs", {}).values()):
        if tolerant and part.get("additionalProperties") is False:
            del part["additionalProperties"]
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def describe_app(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(title=app.title, version=app.version, routes=app.routes)
    components = document.setdefault("components", {})
    schemas = components.setdefault("schemas", {})
    schemas["Fault"] = Fault.model_json_schema()
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    for operation in (operation for path in document["paths"].values() for operation in path.values()):
        statuses = [422] if "parameters" in operation else []
        if "requestBody" in operation:
            statuses += [400, 408, 413, 422]
            parts = operation["requestBody"]["content"]["application/json"]["schema"].pop("$defs", {})
            schemas |= {f"{name}-Body": part for name, part in parts.items()}
        if "security" in operation:
            statuses += [401, 403, 429, 503]
        if {READER: []} in operation.get("security", []):
            operation["security"] += [{"browser": []}] if READER in app.state.gate.tokens else [{}]
            components["securitySchemes"]["browser"] = {
                "type": "http",
                "scheme": "basic",
                "description": "Any user name, with the reader's token as the password.",
            }
        operation["responses"] = dict(sorted((operation["responses"] | faults(*statuses)).items()))
    return document
