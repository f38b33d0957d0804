"""A first configuration: commented files and fresh tokens for a coordinator and its sites."""

import json
import tomllib
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from jinja2 import Environment, PackageLoader, StrictUndefined

from tidewatt.onboarding.budgets import proposed_budgets
from tidewatt.onboarding.discovery.assets import with_rows
from tidewatt.onboarding.discovery.hardware import as_csv
from tidewatt.onboarding.discovery.names import USUAL_LABELS
from tidewatt.onboarding.discovery.proposal import Proposal, SiteProposal, propose
from tidewatt.onboarding.init_options import InitOptions as InitOptions
from tidewatt.onboarding.init_options import usual_inventory
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.telemetry.prometheus.presets import PRESETS
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.settings import ANY_MODEL
from tidewatt_runtime.files.text import make_folder, write_text
from tidewatt_runtime.http.address import is_loopback
from tidewatt_runtime.http.tokens import write_new_token

_MOST_MODELS_SHOWN = 5


def write_configuration(folder: Path, options: InitOptions, proposal: Proposal | None = None) -> list[Path]:
    """Write the files and tokens, and return the files' paths. Nothing is written if any is there already."""
    proposal = proposal or propose(options, folder, datetime.now(UTC), 0)
    texts = _texts(folder.absolute(), options, proposal)
    tokens = [
        "reader.token",
        "operator.token",
        *(f"{site.name}.{use}.token" for site in proposal.sites for use in ("site", "failures")),
    ]
    token_paths = [folder / "secrets" / name for name in tokens]
    make_folder(folder)
    for path in (*(folder / name for name in texts), *token_paths):
        if path.exists():
            raise InputError(f"{path}: is there already, and init overwrites nothing; choose another folder")
    make_folder(folder / "secrets")
    try:
        for path in token_paths:
            write_new_token(path)
        for name, text in texts.items():
            write_text(folder / name, text)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return [folder / name for name in texts]


def _quoted(text: object) -> str:
    """The text as a JSON string, which is also valid in TOML and in YAML."""
    return json.dumps(str(text), ensure_ascii=False)


def _literal(text: str) -> str:
    """The text in single quotes where possible, since TOML and YAML then need no escapes for PromQL."""
    return _quoted(text) if "'" in text else f"'{text}'"


def _texts(folder: Path, options: InitOptions, proposal: Proposal) -> dict[str, str]:
    templates = Environment(
        loader=PackageLoader(__package__), undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    templates.filters |= {"quoted": _quoted, "literal": _literal}
    host, names = urlsplit(options.coordinator).hostname or "", [site.name for site in proposal.sites]
    shared = dict(options) | {
        "site": names,
        "sites": {name: options.port + number for number, name in enumerate(names, start=1)},
        "alert_matchers": {site.name: _alert_matcher(site) for site in proposal.sites if len(names) > 1},
        "folder": folder,
        "work_unit": proposal.work_unit,
        "services": {name: own for site in proposal.sites for name, own in site.loads.services.items()},
        "usual_budgets": proposed_budgets(0),
        "listen": f"{host if is_loopback(host) else '0.0.0.0'}:{options.port}",
        "local": is_loopback(host),
    }
    texts = {"coordinator.toml": templates.get_template("coordinator.toml.j2").render(shared)}
    for site in proposal.sites:
        texts[f"{site.name}.toml"] = templates.get_template("agent.toml.j2").render(shared | _own(site, options))
    if options.service:  # the files' own rules find the flags that do not fit together
        AgentConfig.parse(tomllib.loads(texts[f"{names[0]}.toml"]), "options")
        CoordinatorConfig.parse(tomllib.loads(texts["coordinator.toml"]), "options")
    texts["alertmanager.yml"] = templates.get_template("alertmanager.yml.j2").render(shared)
    drafts = {site.name: site.inventory for site in proposal.sites if site.drafted and site.inventory}
    return texts | {usual_inventory(name): as_csv(inventory) for name, inventory in drafts.items()}


def _alert_matcher(site: SiteProposal) -> str:
    """The matcher for a site's alerts: its selector, unless that has an escape which Alertmanager lacks."""
    return site.selector if site.selector and "\\U" not in site.selector else f'site="{site.name}"'


def _own(site: SiteProposal, options: InitOptions) -> dict[str, Any]:
    """What the agent's template needs to know of one site."""
    servers, match = options.servers or len(site.inventory or ()), site.choice.match
    given = options.site_inventory.get(site.name, options.inventory)
    chosen = with_rows(site.file, site.rows) if site.file else None
    models = Counter(site.inventory.models.tolist() if site.inventory else [ANY_MODEL])
    return {
        "site": site.name,
        "found": site,
        "servers": servers,
        "budgets": proposed_budgets(servers),
        "inventory": given or usual_inventory(site.name),
        "has_inventory": bool(site.file or site.drafted),
        "where": (chosen.where if chosen else options.where) or {},
        "inventory_sites": chosen.sites if chosen else None,
        "server_labels": match.labels if match and match.labels != USUAL_LABELS else None,
        "address_column": match.address_column if match else None,
        "models": [model for model, _ in models.most_common(_MOST_MODELS_SHOWN)],
        "pool": site.loads.pools,
        "services": site.loads.services,
        "has_guard_queries": any(PRESETS[name].guard for name in site.presets),
    }
