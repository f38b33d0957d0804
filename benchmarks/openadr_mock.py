"""Checks the tests' mock of an OpenADR server, and the agent's calls to it, against the official OpenAPI file.

Usage: python benchmarks/openadr_mock.py PATH/3.1.0/openadr3.yaml
The file is in the repository grid-coordination/openadr3-specification.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import parse_qsl

import jsonschema_rs
import yaml

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from grid.test_openadr import NOW_FOR_EVER, OWN_TIMES, Polled
from live.harness import mock_server
from support.openadr import LIMIT, SUBSCRIPTION, Vtn, event, in_units

SPEC = yaml.load(Path(sys.argv[1]).read_text(), yaml.SafeLoader)


def as_json_schema(node):
    """OpenAPI 3.0 writes `nullable`. Examples are dropped, since YAML reads some as dates."""
    if isinstance(node, list):
        return list(map(as_json_schema, node))
    if not isinstance(node, dict):
        return node
    schema = {key: as_json_schema(value) for key, value in node.items() if key not in ("example", "examples")}
    return {"anyOf": [schema, {"type": "null"}]} if schema.pop("nullable", False) else schema


COMPONENTS = {"schemas": as_json_schema(SPEC["components"]["schemas"])}


def faults(value, schema):
    # The specification's own "0001-01-01" is no date-time, so formats are not checked.
    checker = jsonschema_rs.Draft4Validator(as_json_schema(schema) | {"components": COMPONENTS}, validate_formats=False)
    return [error.message for error in checker.iter_errors(value)]


def exchange_faults(request, reply):
    operation = SPEC["paths"][request.path][request.method.lower()]
    parameters = {one["name"]: one["schema"] for one in operation.get("parameters", ())}
    for name, text in request.query.items():
        read = {"integer": int, "boolean": yaml.safe_load, "array": lambda one: [one]}
        yield from faults(read.get(parameters[name].get("type"), str)(text), parameters[name])
    if request.body:
        schema = operation["requestBody"]["content"][request.headers["Content-Type"]]["schema"]
        yield from faults(dict(parse_qsl(request.body.decode())), schema)
    status, body = reply if isinstance(reply, tuple) else (200, reply)
    described = operation["responses"][str(status)]
    if "$ref" in described:
        described = SPEC["components"]["responses"][described["$ref"].rpartition("/")[2]]
    yield from faults(body, next(iter(described["content"].values()))["schema"])


def main():
    vtn, exchanges = Vtn(), []

    def recorded(request):
        exchanges.append((request, vtn(request)))
        return exchanges[-1][1]

    vtn.programs[0]["payloadDescriptors"] = in_units(LIMIT, "KW")
    vtn.events = [
        event("a", 10, 8.5, priority=1, eventName="Evening peak", duration="P7D"),
        event("b", intervals=OWN_TIMES, targets=["feeder-4"]),
        event("c", 4, kind=SUBSCRIPTION, **NOW_FOR_EVER),
        event("d", 0, 2, kind="SIMPLE", units=None),
        event("e", "Storm", kind="ALERT_GRID_EMERGENCY", units=None),
        event("f", 5, start="0001-01-01", each="PT0S"),
    ]
    with TemporaryDirectory() as folder, mock_server(recorded) as mock:
        polled = Polled(Path(folder), mock)
        polled.vtn = vtn
        polled.start(program="Flex", targets=["feeder-4"], scope="read_targets")
        assert polled.poll()
        vtn.tokens.clear()  # for the refusals
        (Path(folder) / "oauth").write_text("wrong")
        polled.poll()
    found = [f"{request.path}: {fault}" for request, reply in exchanges for fault in exchange_faults(request, reply)]
    listing = next(request for request, _ in exchanges if request.path == "/events")
    assert any(exchange_faults(listing, [event("a", 5, each="1 hour")])), "the check cannot fail"
    print(*found, f"{len(exchanges)} exchanges, {len(found)} faults, against {SPEC['info']['version']}", sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
