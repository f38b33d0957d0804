"""Write docs/reference/ from the code: the docstring under each field, the commands' help, and the routes.

Run `python docs/generate.py` after changing one of those. It also lists the fields that lack a docstring.
"""

import ast
import inspect
import json
import re
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import MagicMock

import typer
from pydantic import BaseModel, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import to_jsonable_python

from tidewatt.cli import app
from tidewatt_agents import api as agent_api
from tidewatt_agents.config import AgentConfig
from tidewatt_controller.api.access import Access
from tidewatt_controller.api.routes import build_api
from tidewatt_controller.api.standby import for_one_term
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.base import LARGEST_COUNT, LARGEST_NUMBER
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_runtime.config import Secret
from tidewatt_runtime.http.openapi import describe_app
from tidewatt_simulation.backtest.summary import Summary
from tidewatt_simulation.scenario import Scenario

FOLDER = Path(__file__).with_name("reference")
Schema = dict[str, Any]
Model = type[BaseModel]
_LIMITS = (
    f"Unless a row gives a limit, a number is at most 10^{len(f'{LARGEST_NUMBER:.0f}') - 1} in size, and a whole "
    f"number at most {LARGEST_COUNT:,}. An unknown key is refused."
)
_SECRETS = 'A secret is written as `{ env = "NAME" }` or `{ file = "PATH" }`. Paths start from the file\'s folder.'
_FORMATS = {"path": "path", "date": "date", "date-time": "time with an offset"}
_TYPES = {"string": "text", "number": "number", "integer": "whole number", "boolean": "`true` or `false`"}


@cache
def _docstrings(kind: type) -> dict[str, str]:
    """The docstring under each field that `kind` itself declares."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    return {
        field.target.id: below.value.value
        for field, below in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant)
    }


def _classes(model: Model) -> list[type]:
    return [kind for kind in model.__mro__ if kind.__module__.startswith("tidewatt")]


def _line(text: str) -> str:
    return " ".join(text.split())


def _table(head: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(_line(cell).replace("|", "\\|") for cell in row) + " |" for row in (head, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(head), *lines[1:]])


def _code(value: Any) -> str:
    return f"`{json.dumps(to_jsonable_python(value), ensure_ascii=False)}`"


def _options(schema: Schema) -> list[Schema]:
    """The alternatives that `schema` allows, apart from null."""
    if parts := schema.get("anyOf") or schema.get("oneOf"):
        shared = {key: value for key, value in schema.items() if key not in ("anyOf", "oneOf")}
        return [option for part in parts for option in _options(shared | part)]
    return [] if schema.get("type") == "null" else [schema]


def _number(text: str) -> float:
    return float(text.replace(",", ""))


def _range(schema: Schema) -> str:
    def limit(*keys: str) -> str | None:
        value = next((schema[key] for key in keys if key in schema), None)
        if value is None or abs(value) in (LARGEST_NUMBER, LARGEST_COUNT):
            return None
        return f"{value:,.12f}".rstrip("0").rstrip(".")

    # Pydantic states a limit that follows a validator as "ge" or "le". A field may also narrow its type's limit.
    least, most = limit("ge", "minimum"), limit("le", "maximum")
    above, below = limit("gt", "exclusiveMinimum"), limit("lt", "exclusiveMaximum")
    if above and least:
        above, least = (None, least) if _number(least) > _number(above) else (above, None)
    if below and most:
        below, most = (None, most) if _number(most) < _number(below) else (below, None)
    if least and most:
        return f" from {least} to {most}"
    words = {"above": above, "at least": least, "below": below, "at most": most}
    given = " and ".join(f"{word} {value}" for word, value in words.items() if value)
    return f", {given}" if given else ""


def _length(schema: Schema, of: str) -> str:
    least, most = schema.get(f"min{of}"), schema.get(f"max{of}")
    if least and most:
        return f" ({least:,} to {most:,} entries)" if least < most else f" ({most} entries)"
    return f" (at most {most:,} entries)" if most else f" (at least {least})" if least else ""


def type_in_words(schema: Schema, links: dict[str, str]) -> str:
    """`links` has the words for each `$ref`."""

    def words(one: Schema) -> str:
        kind = one.get("type")
        if "$ref" in one:
            return links.get(one["$ref"], "object")
        if values := [one["const"]] if "const" in one else one.get("enum"):
            return ", ".join(map(_code, values[:-1])) + " or " * (len(values) > 1) + _code(values[-1])
        if kind == "array":
            return f"list{_length(one, 'Items')} of: {type_in_words(one.get('items', {}), links)}"
        if kind == "object" and isinstance(values := one.get("additionalProperties"), dict):
            keys = words(names) if "enum" in (names := one.get("propertyNames", {})) else "name"
            return f"by {keys}{_length(one, 'Properties')}: {type_in_words(values, links)}"
        if kind in ("number", "integer"):
            return _TYPES[kind] + _range(one)
        return _FORMATS.get(one.get("format")) or (_TYPES | {"object": "any keys"}).get(kind, "see the meaning")

    return ", or ".join(dict.fromkeys(map(words, _options(schema))))


class _WithClasses(GenerateJsonSchema):
    """Notes in each model's schema which class it came from."""

    def model_schema(self, schema: Any) -> Schema:
        return super().model_schema(schema) | {"class": schema["cls"]}


class Place(NamedTuple):
    """Where a model is written: its dotted path, whether it is a list's item, and the key that selects it."""

    path: str = ""
    in_list: bool = False
    selected_by: str = ""


class Document:
    """One kind of file. A model that can stand in several places is described once, at the shallowest."""

    def __init__(self, root: Model, title: str, *, toml: bool = True) -> None:
        self._title, self._toml = title, toml
        schema = root.model_json_schema(schema_generator=_WithClasses)
        self._schemas = {"": schema} | {f"#/$defs/{name}": part for name, part in schema["$defs"].items()}
        self._secrets = {ref for ref, part in self._schemas.items() if part.get("class") is Secret}
        self._places: dict[str, list[Place]] = defaultdict(list)
        waiting = deque([("", Place())])
        while waiting:
            ref, place = waiting.popleft()
            self._places[ref].append(place)
            waiting.extend(self._children(ref, place))
        for places in self._places.values():
            places.sort(key=lambda place: place.path.count("."))
        self._links = {ref: self._link(ref) for ref in self._places} | dict.fromkeys(self._secrets, "secret")
        self.undescribed: set[str] = set()

    def _fields(self, ref: str) -> list[tuple[str, str, Schema]]:
        """Each field's name, its key in the file, and its schema. Required keys come first, and inherited ones last."""
        schema = self._schemas[ref]
        fields, keys = schema["class"].model_fields, schema["properties"]
        declared = (name for kind in _classes(schema["class"]) for name in inspect.get_annotations(kind))
        named = [(name, fields[name].validation_alias or name) for name in dict.fromkeys(declared) if name in fields]
        if not self._toml:  # a key that is hidden from the configurations' schemas still belongs to a problem
            keys = {key: keys.get(key) or TypeAdapter(fields[name].annotation).json_schema() for name, key in named}
        named = [(name, key) for name, key in named if key in keys]
        named.sort(key=lambda one: ("const" not in keys[one[1]], not fields[one[0]].is_required()))
        return [(name, key, keys[key]) for name, key in named]

    def _children(self, ref: str, place: Place) -> Iterator[tuple[str, Place]]:
        for _, key, schema in self._fields(ref):
            path = place.path + "[]" * (place.in_list and not self._toml)
            yield from self._within(schema, Place(f"{path}.{key}".lstrip(".")))

    def _within(self, schema: Schema, place: Place) -> Iterator[tuple[str, Place]]:
        for one in _options(schema):
            if (ref := one.get("$ref")) and ref not in self._secrets:
                key = one.get("discriminator", {}).get("propertyName")
                value = key and self._schemas[ref]["properties"][key]["const"]
                yield ref, place._replace(selected_by=f'{key} = "{value}"' if key else "")
            elif "items" in one:
                yield from self._within(one["items"], place._replace(in_list=True))
            elif isinstance(values := one.get("additionalProperties"), dict):
                yield from self._within(values, Place(f"{place.path}.NAME"))

    def _written(self, place: Place) -> str:
        if self._toml:
            return f"`[[{place.path}]]`" if place.in_list else f"`[{place.path}]`"
        return f"`{place.path}{'[]' * place.in_list}`"

    def _heading(self, ref: str) -> str:
        if not ref:
            return self._title
        place = self._places[ref][0]
        heading = self._written(place) + (f" with `{place.selected_by}`" if place.selected_by else "")
        return heading if self._toml else f"{self._title}: {heading}"

    def _link(self, ref: str) -> str:
        anchor = re.sub(r"[^\w\- ]", "", self._heading(ref).lower()).replace(" ", "-")
        words = self._places[ref][0].selected_by.partition(" = ")[2].strip('"')
        return f"[{words or ('table' if self._toml else 'object')}](#{anchor})"

    def _row(self, model: Model, name: str, key: str, schema: Schema) -> list[str]:
        field, classes = model.model_fields[name], _classes(model)
        meaning = next(filter(None, (_docstrings(kind).get(name) for kind in classes)), field.description or "")
        if not meaning and "const" in schema and key in ("driver", "provider"):
            meaning = f"Selects this {key}."
        if not meaning:
            owner = next(kind for kind in classes if name in inspect.get_annotations(kind))
            self.undescribed.add(f"{owner.__module__}: {owner.__name__}.{name}")
        if field.is_required():
            default = "Required"
        else:
            value = field.get_default(call_default_factory=True)
            default = "" if isinstance(value, BaseModel) else "None" if value in (None, [], (), {}) else _code(value)
        return [f"`{key}`", type_in_words(schema, self._links), default, meaning]

    def sections(self, ref: str = "") -> Iterator[str]:
        model, (place, *others) = self._schemas[ref]["class"], self._places[ref]
        yield f"{'###' if ref and not self._toml else '##'} {self._heading(ref)}"
        if ref and model.__doc__:
            yield inspect.cleandoc(model.__doc__)
        if others:
            yield f"The same keys apply in {', '.join(dict.fromkeys(map(self._written, others)))}."
        yield _table(["Key", "Type", "Default", "Meaning"], [self._row(model, *field) for field in self._fields(ref)])
        for child, where in self._children(ref, place):
            if self._places[child][0] == where:
                yield from self.sections(child)


def _commands(command: Any, name: str, parent: Any = None) -> Iterator[str]:
    context = command.context_class(command, info_name=name, parent=parent, terminal_width=110)
    yield f"## {context.command_path}"
    yield f"```text\n{command.get_help(context)}\n```"
    for child_name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from _commands(child, child_name, context)


def _routes(daemon: str, api: Any) -> Iterator[str]:
    yield f"## The {daemon}"
    for path, methods in describe_app(api)["paths"].items():
        for method, route in methods.items():
            yield f"### `{method.upper()} {path}`"
            holder = next(iter(route.get("security", [["none"]])[0]))
            yield f"{route.get('description', '')}\n\nToken: {holder}.".strip()
            keys = [(one["name"], one["in"], one["required"], one["schema"]) for one in route.get("parameters", [])]
            if "requestBody" in route and holder != "site":  # only an agent writes a site's messages
                body = route["requestBody"]["content"]["application/json"]["schema"]
                keys += [(key, "body", key in body.get("required", []), one) for key, one in body["properties"].items()]
            rows = [
                [f"`{key}`", where, type_in_words(schema, {}), "Required" if required else _default_of(schema)]
                for key, where, required, schema in keys
                if where != "path"
            ]
            if rows:
                yield _table(["Parameter", "In", "Type", "Default"], rows)


def _default_of(schema: Schema) -> str:
    return "None" if schema.get("default") is None else _code(schema["default"])


def _all_routes() -> Iterator[str]:
    unused = MagicMock()  # the routes are described, never called
    coordinator = for_one_term(build_api(unused, unused, Access({}, None, None)), unused, unused, unused)
    yield from _routes("coordinator", coordinator)
    config = MagicMock(reader_token=None, tls=None, **{"failures.token": None})
    yield from _routes("agent", agent_api.build_api(config, unused, unused, unused))


def _page(title: str, introduction: str, *parts: str) -> str:
    mark = "<!-- Generated from the code: python docs/generate.py -->"
    return "\n\n".join([f"# {title}", mark, introduction, *parts]) + "\n"


def generate() -> tuple[dict[str, str], list[str]]:
    """The text of each page by its file's name, and the fields that lack a docstring."""
    agent, coordinator = Document(AgentConfig, "Top level"), Document(CoordinatorConfig, "Top level")
    scenario = Document(Scenario, "Top level")
    formats = [
        Document(root, title, toml=False)
        for root, title in ((Problem, "Problem"), (Plan, "Plan"), (Summary, "Summary"))
    ]
    daemons = f"[Configuration](../configuration.md) says how to write, check and reload the file. {_SECRETS} {_LIMITS}"
    pages = {
        "agent.md": _page("The agent's file", f"These are the keys of an agent. {daemons}", *agent.sections()),
        "coordinator.md": _page(
            "The coordinator's file", f"These are the keys of the coordinator. {daemons}", *coordinator.sections()
        ),
        "scenario.md": _page(
            "Scenarios",
            f"These are the keys of the TOML file that a [backtest](../backtest.md) or the demo runs. {_LIMITS}",
            *scenario.sections(),
        ),
        "formats.md": _page(
            "Problems, plans and summaries",
            "These are the keys of three JSON files. `tidewatt plan` reads a [problem](#problem) and writes a "
            "[plan](#plan), both of which [the model](../model.md) explains. A [backtest](../backtest.md) writes its "
            f"[summary](#summary) to `summary.json`. {_LIMITS}",
            *(part for document in formats for part in document.sections()),
        ),
        "commands.md": _page(
            "Commands",
            "This is what each command prints for `--help`.",
            *_commands(typer.main.get_command(app), "tidewatt"),
        ),
        "routes.md": _page(
            "Routes",
            "These are the HTTP routes of both daemons. [The API page](../api.md) covers tokens and errors. Each "
            "daemon gives the schema of every body and reply at `/openapi.json`.",
            *_all_routes(),
        ),
    }
    return pages, sorted({field for one in (agent, coordinator, scenario, *formats) for field in one.undescribed})


if __name__ == "__main__":
    texts, undescribed = generate()
    FOLDER.mkdir(exist_ok=True)
    for file_name, text in texts.items():
        (FOLDER / file_name).write_text(text, encoding="utf-8")
    for field_name in undescribed:
        print(f"no docstring: {field_name}", file=sys.stderr)
