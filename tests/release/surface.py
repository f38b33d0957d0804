"""The public surface of whichever tidewatt is on the path, as lists of names."""

import inspect
import json

import typer

import tidewatt
from tidewatt import extend
from tidewatt.cli import app
from tidewatt_agents.config import AgentConfig
from tidewatt_controller.config import CoordinatorConfig


def commands(command, path="tidewatt"):
    """Each command, each of its flags and environment variables, and the place of each of its arguments."""
    yield path
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    yield from (f"{path} argument {place}" for place, _ in enumerate(arguments, start=1))
    for option in command.params:
        if option not in arguments:
            yield from (f"{path} {flag}" for flag in (*option.opts, *option.secondary_opts))
            yield from [f"{path} ${option.envvar}"] if option.envvar else []
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def schema_keys(schema, root=None, path=""):
    """The dotted keys of a JSON Schema, and `key=word` for each word of a closed set."""
    root = root or schema
    if "$ref" in schema:
        target = root
        for part in schema["$ref"].split("/")[1:]:
            target = target[part]
        yield from schema_keys(target, root, path)
    yield from (f"{path}={word}" for word in schema.get("enum", [schema["const"]] if "const" in schema else []))
    for name, inner in schema.get("properties", {}).items():
        key = f"{path}.{name}".lstrip(".")
        yield key
        yield from schema_keys(inner, root, key)
    for inner in (schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from schema_keys(inner, root, f"{path}.*")
    for inner in (*schema.get("anyOf", []), *schema.get("oneOf", [])):
        yield from schema_keys(inner, root, path)


def python_names(module):
    """Each public name, a function's parameters, and a class's fields and methods."""
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path
        if inspect.isfunction(value):
            yield from (f"{path}({parameter})" for parameter in inspect.signature(value).parameters)
        elif inspect.isclass(value):
            own = [kind for kind in value.__mro__ if kind.__module__.startswith("tidewatt")]
            members = {member for kind in own for member in (*vars(kind), *vars(kind).get("__annotations__", ()))}
            yield from (f"{path}.{member}" for member in members if not member.startswith(("_", "model_")))


def surface():
    from tidewatt_simulation.scenario import Scenario

    formats = {
        "agent's keys": AgentConfig,
        "coordinator's keys": CoordinatorConfig,
        "scenario's keys": Scenario,
        "problem's keys": tidewatt.Problem,
        "plan's keys": tidewatt.Plan,
        "explanation's keys": tidewatt.Explanation,
    }
    found = {
        "commands": commands(typer.main.get_command(app)),
        "python": [*python_names(tidewatt), *python_names(extend)],
    }
    found |= {subject: schema_keys(kind.model_json_schema()) for subject, kind in formats.items()}
    return {subject: sorted(set(names)) for subject, names in found.items()}


def routes(openapi):
    """Each route of an OpenAPI document, its parameters, and the keys of its successful reply."""
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield route
            yield from (f"{route} ?{parameter['name']}" for parameter in operation.get("parameters", []))
            for status, reply in operation["responses"].items():
                if status.startswith("2") and (body := reply.get("content", {}).get("application/json")):
                    yield from (f"{route} {status} {key}" for key in schema_keys(body["schema"], openapi))


def documented_metrics(page):
    """Name, type and labels of each metric in docs/metrics.md, which is generated from the code."""
    rows = [line.replace("`", "").split("|") for line in page.splitlines() if line.startswith("| `tidewatt_")]
    return [f"{name.strip()} {kind.strip()} {{{labels.strip()}}}" for _, name, kind, labels, *_ in rows]


def json_keys(value, path=""):
    """The dotted keys of a JSON value."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield (key := f"{path}.{name}".lstrip("."))
            yield from json_keys(inner, key)
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(inner, f"{path}.*")


def backtest_names(out):
    """The files that a backtest wrote, the keys of its summary, and the columns of its tables."""
    files = sorted(path for path in out.rglob("*") if path.is_file())
    yield from (str(path.relative_to(out)) for path in files)
    yield from (f"summary.json {key}" for key in json_keys(json.loads((out / "summary.json").read_text())))
    for path in files:
        if path.suffix == ".csv":
            yield from (f"{path.relative_to(out)} {name}" for name in path.read_text().partition("\n")[0].split(","))
