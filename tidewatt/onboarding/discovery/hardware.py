"""The servers' models and GPUs, and a first inventory for a site that has none."""

import csv
import io
import re
from collections.abc import Sequence

import numpy as np

from tidewatt.onboarding.discovery.assets import is_usable, model_counts
from tidewatt.onboarding.discovery.names import USUAL_LABELS, best_match, name_in
from tidewatt.onboarding.discovery.survey import GPUS, MODELS, Labels, Survey
from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.telemetry.fleet.names import without_port
from tidewatt_models.fleet import Inventory
from tidewatt_models.fleet.settings import ANY_MODEL
from tidewatt_runtime.files.table import MISSING, key, words

GPU_COLUMNS = {"gpu", "gpus", "gpucount", "gpumodel", "gputype", "accelerator", "accelerators"}
_GPU_WORDS = {"gpu", "gpus", "dgx", "hgx"}
_NO_GPU = {*MISSING, "no", "n", "false"}
_ZERO = re.compile(r"0+([.,]0*)?")  # as a spreadsheet or pandas may write it
_FIT_MODEL = re.compile(r"[^\W_].{0,179}")  # no spreadsheet runs a cell that begins with a letter or digit


def gpu_servers(inventory: Inventory, survey: Survey) -> set[str]:
    """The servers that have GPUs, by the inventory or by the series of NVIDIA's DCGM exporter.

    An inventory without a column of GPUs is judged by the names of its models and roles.
    """
    columns = {key(name): cells.tolist() for name, cells in inventory.labels.items()}
    if stated := sorted(GPU_COLUMNS & columns.keys()):
        flags = [cell.casefold() not in _NO_GPU and not _ZERO.fullmatch(cell) for cell in columns[stated[0]]]
    else:
        roles = columns.get(key(role_column(inventory) or ""), [""] * len(inventory))
        texts = (f"{model} {role}" for model, role in zip(inventory.models.tolist(), roles, strict=True))
        flags = [not _GPU_WORDS.isdisjoint(words(text)) for text in texts]
    return set(inventory.names[np.array(flags, dtype=bool)].tolist()) | best_match(inventory, survey[GPUS]).found


def role_column(inventory: Inventory) -> str | None:
    names = {key(name): name for name in inventory.labels}
    return next((names[one] for one in ("role", "devicerole", "pool", "function", "category") if one in names), None)


def _reported_models(inventory: Inventory, survey: Survey) -> dict[str, str]:
    """By server, the product name that node_exporter reads from its firmware."""
    pairs = zip(best_match(inventory, survey[MODELS]).servers, survey[MODELS], strict=True)
    models = {server: series.get("product_name", "").strip() for server, series in pairs if server}
    return {server: model for server, model in models.items() if _FIT_MODEL.fullmatch(model) and is_usable(model)}


def model_finding(inventory: Inventory, survey: Survey) -> CheckResult:
    if set(inventory.models.tolist()) != {ANY_MODEL}:
        text = f"{model_counts(inventory.models.tolist())}; tidewatt calibrate fits each one's rate and power"
        return CheckResult("ok", "models", text)
    reported = list(_reported_models(inventory, survey).values())
    text = "the inventory names no model, so all servers count as alike"
    if len(set(reported)) == 1:
        return CheckResult("ok", "models", f"{text}, and node_exporter reports only {model_counts(reported)}")
    text += f", but node_exporter reports {model_counts(reported)}" if reported else ""
    return CheckResult("warn", "models", f"{text}; add a column model")


def drafted_inventory(up: Sequence[Labels], survey: Survey) -> Inventory | None:
    """The servers that `up` names, with their models and GPUs. No series gives their ages."""
    hosts = {without_port(name_in(one, USUAL_LABELS)) for one in up}
    names = sorted(host for host in hosts if is_usable(host) and host[0].isalnum() and host == host.strip())
    if not names:
        return None

    def inventory(models: Sequence[str], labels: dict[str, list[str]]) -> Inventory:
        zeros = np.zeros(len(names))
        texts = {column: np.array(cells, dtype=object) for column, cells in labels.items()}
        return Inventory(np.array(names), np.array(models), zeros, zeros, zeros > 0, zeros, labels=texts)

    bare = inventory([ANY_MODEL] * len(names), {})
    models, gpus = _reported_models(bare, survey), gpu_servers(bare, survey)
    labels = {"gpu": ["yes" if name in gpus else "no" for name in names]} if gpus else {}
    return inventory([models.get(name, ANY_MODEL) for name in names], labels)


def as_csv(inventory: Inventory) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", "model", *inventory.labels])
    writer.writerows(zip(inventory.names, inventory.models, *inventory.labels.values(), strict=True))
    return text.getvalue()
