"""The scenarios of a benchmark: found, chosen, cut and checked before anything runs."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.documents import read_toml
from tidewatt_runtime.files.text import read_bytes
from tidewatt_simulation.backtest.settling import settling_prices
from tidewatt_simulation.inputs import load_inputs
from tidewatt_simulation.overrides import with_overrides
from tidewatt_simulation.scenario import Scenario

TRACES, SUITE = "traces", "suite"


@dataclass(frozen=True)
class Case:
    kind: str  # the folder that it is in
    path: Path
    document: dict[str, Any]  # with the user's changes and cut
    scenario: Scenario
    full_days: int  # before the cut
    digest: str  # of the document, and of every file that it names
    notes: list[str]

    @property
    def name(self) -> str:
        return name_of(self.path)


def name_of(path: Path) -> str:
    return f"{path.parent.name}/{path.stem}"


def scenario_files(folder: Path) -> list[Path]:
    paths = [
        path
        for kind in (TRACES, SUITE)
        for path in sorted((folder / kind).glob("[!.]*"))
        if path.suffix.lower() == ".toml"
    ]
    if not paths:
        cause = f"has no scenario in {SUITE}/*.toml or {TRACES}/*.toml" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder}: {cause}")
    return paths


def chosen(paths: Sequence[Path], only: Sequence[str]) -> list[Path]:
    """The paths that one of `only` matches, such as `suite/year`, `year`, `suite` or `llm*`. All if it is empty."""

    def matches(path: Path, pattern: str) -> bool:
        names = name_of(path), path.stem, path.parent.name
        return any(name == pattern or fnmatchcase(name, pattern.rstrip("/").removesuffix(".toml")) for name in names)

    for pattern in only:
        if not any(matches(path, pattern) for path in paths):
            raise InputError(f"--only {pattern}: matches none of {', '.join(map(name_of, paths))}")
    return [path for path in paths if not only or any(matches(path, pattern) for pattern in only)]


def load_cases(paths: Sequence[Path], days: int | None, overrides: Mapping[str, Any]) -> list[Case]:
    """The scenarios, each cut to at most `days`. An override must apply to at least one of them."""
    documents = {path: read_toml(path) for path in paths}
    for key, value in overrides.items():
        for document in documents.values():
            with suppress(InputError):
                with_overrides(document, {key: value})
                break
        else:
            raise InputError(f"{key}: matches nothing in any scenario")
    return [_case(path, with_overrides(one, overrides, strict=False), days) for path, one in documents.items()]


def _case(path: Path, document: dict[str, Any], days: int | None) -> Case:
    full_days = Scenario.parse(document, str(path)).days
    document = document | {"days": min(days or full_days, full_days)}
    inputs = load_inputs(path, document)
    settling_prices(inputs)  # it builds the sites, which can refuse the scenario
    digest = hashlib.sha256(json.dumps(document, default=str).encode())
    for name in sorted(set(_files_named(inputs.scenario.model_dump()))):
        digest.update(hashlib.sha256(read_bytes(path.parent / name)).digest())
    return Case(path.parent.name, path, document, inputs.scenario, full_days, digest.hexdigest(), inputs.notes)


def _files_named(node: object) -> Iterator[str | Path]:
    if isinstance(node, dict):
        if isinstance(node.get("file"), str | Path):
            yield node["file"]
        node = list(node.values())
    for inner in node if isinstance(node, list | tuple) else ():
        yield from _files_named(inner)
