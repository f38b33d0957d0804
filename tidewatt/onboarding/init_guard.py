"""The guard of a first configuration: the presets that have data at a site, and limits from their history."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from tidewatt.onboarding.findings import printable
from tidewatt.onboarding.guard_limits import GUARDED, Proposal, from_histories
from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.presets import PRESETS, PresetName, WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings


@dataclass(frozen=True)
class GuardProposal:
    limits: Mapping[str, Proposal]  # of those in `GUARDED`

    @classmethod
    def unread(cls, fault: str | None = None) -> "GuardProposal":
        basis = f"Prometheus gave no history: {fault}" if fault else "no history was read"
        return cls(dict.fromkeys(GUARDED, Proposal(basis)))

    @classmethod
    def read(cls, settings: PrometheusSettings, work_unit: WorkUnit, now: datetime, days: int) -> "GuardProposal":
        queries = settings.replace(presets=list(PRESETS)).queries_in(work_unit)
        return cls(from_histories(Prometheus(settings), queries, now, days))

    def of_service(self) -> "GuardProposal":
        """Only the limits that the HAProxy preset can read. A service has no reading of pods."""
        return GuardProposal({name: own for name, own in self.limits.items() if name in PRESETS["haproxy"].guard})

    @property
    def presets(self) -> list[PresetName]:
        """The presets whose guard queries have given a value."""
        seen = {name for name, proposal in self.limits.items() if proposal.seen}
        return [name for name, preset in PRESETS.items() if seen & preset.guard.keys()]

    def lines(self) -> Iterator[str]:
        """The keys of a guard's table, each with its basis. A key that history gave no value for is a comment."""
        for name, proposal in self.limits.items():
            basis = printable(proposal.basis)
            if proposal.limit is not None:
                yield f"{name} = {json.dumps(proposal.limit)}  # {basis}"
            elif (default := getattr(GuardSettings(), name)) is None:
                yield f"# {name} = 500  # EDIT: it is not watched without a limit, and {basis}"
            else:
                yield f"# {name} = {default}  # the default, since {basis}"

    def sentences(self) -> Iterator[str]:
        for name, proposal in self.limits.items():
            shown, default = GUARDED[name].shown, getattr(GuardSettings(), name)
            if proposal.limit is not None:
                yield f"{name}: {shown(proposal.limit)}, since {proposal.basis}"
            else:
                kept = "no limit" if default is None else f"the default of {shown(default)}"
                yield f"{name}: {kept}, since {proposal.basis}"
