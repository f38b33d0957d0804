"""The savings of one step at all sites. A site that sends traffic away pays for what that emits elsewhere."""

from collections.abc import Mapping
from operator import not_

from pydantic import Field

from tidewatt_models.base import Record
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.possible import if_possible, is_possible
from tidewatt_models.ledger.savings.account import Account
from tidewatt_models.ledger.savings.site import SiteStep

COUNTERFACTUAL = (
    "the same sites, hours, weather, carbon intensity and arrivals with tidewatt having done nothing: the servers "
    "that it switched off are on, traffic is served where it arrived, batch runs when it arrived, and the battery "
    "idles."
)
_IMPOSSIBLE = "the step gives an impossible figure"


class Figures(Record):
    """The carbon saved, by lever. All but `saved_embodied_kg` is operating carbon, and a loss is negative."""

    saved_kg: float | None = None  # the sum of the next four
    servers_kg: float | None = None
    traffic_kg: float | None = None
    batch_kg: float | None = None
    battery_kg: float | None = None
    saved_embodied_kg: float | None = None
    baseline_kg: float | None = None  # the counterfactual, by the power model
    modelled_kg: float | None = None  # what happened, by the same model


class Saving(Figures):
    """What one site saved in one step."""

    unknown: str | None = None  # why there are no figures
    baseline_kw: float | None = None  # the site's power in the counterfactual
    baseline_grid_kw: float | None = None  # its draw from the grid in the counterfactual
    modelled_grid_kw: float | None = None  # and in what happened, by the same model
    discharged_kw: float = Field(default=0.0, exclude_if=not_)  # by tidewatt, which wears the battery
    beyond_metered: bool | None = None  # no meter has seen the site like that; none if it was not judged
    received_rps: float = 0.0  # that tidewatt sent from other sites
    guests_kg: float | None = None  # what that added here, which the senders pay
    opening: Account = Account()  # as the site's previous step left it
    received_by_service: dict[str, float] = Field(default_factory=dict, exclude_if=not_)  # at a site with services

    @property
    def received(self) -> dict[str, float]:
        """The requests/s that other sites sent here, by service."""
        return self.received_by_service or {DEFAULT: self.received_rps}


def savings_of(steps: Mapping[str, SiteStep]) -> dict[str, Saving]:
    """Each site's saving in one step. `steps` are by site, and must include every known sender to any of them."""
    received_rps = _received_rps(steps)
    guests_rps = {site: step.work_of(received_rps[site]) for site, step in steps.items()}
    guests_kg = {to: kg for to, rps in guests_rps.items() if rps and (kg := steps[to].guests_kg(rps))}
    savings = {}
    for site, step in steps.items():
        saving = Saving(
            received_rps=sum(received_rps[site].values(), 0.0),
            received_by_service=received_rps[site] if step.record.services else {},
            guests_kg=sum(guests_kg[site].values()) if site in guests_kg else None,
            opening=step.opening,
        )
        faults = (_fault_of_destination(step, steps.get(to), flows) for to, flows in step.sent_rps.items())
        if unknown := step.unknown or next(filter(None, faults), None):
            savings[site] = saving.replace(unknown=unknown)
            continue
        caused_kg = sum(
            guests_kg[to][pool] * rps / guests_rps[to][pool]
            for to, flows in step.sent_rps.items()
            for pool, rps in steps[to].work_of(flows).items()
            if rps
        )
        traffic_kg = step.spared_kg - caused_kg
        known = saving.replace(
            saved_kg=step.credit.servers_kg + traffic_kg + step.credit.batch_kg + step.battery_kg,
            servers_kg=step.credit.servers_kg,
            traffic_kg=traffic_kg,
            batch_kg=step.credit.batch_kg,
            battery_kg=step.battery_kg,
            saved_embodied_kg=step.credit.embodied_kg,
            baseline_kg=step.baseline_kg(guests_rps[site]),
            baseline_kw=step.baseline_kw(guests_rps[site]),
            baseline_grid_kw=if_possible(step.baseline_grid_kw(guests_rps[site])),
            modelled_grid_kw=if_possible(step.emissions.modelled_grid_kw) if step.emissions else None,
            discharged_kw=step.discharged_kw,
            beyond_metered=step.beyond_metered(guests_rps[site]),
            modelled_kg=step.emissions.modelled_kg if step.emissions else None,
        )
        possible = is_possible(*(getattr(known, name) for name in Figures.model_fields))
        savings[site] = known if possible else saving.replace(unknown=_IMPOSSIBLE)
    return savings


def _received_rps(steps: Mapping[str, SiteStep]) -> dict[str, dict[str, float]]:
    """The requests/s that each site was sent, by destination and then by service."""
    received_rps: dict[str, dict[str, float]] = {site: {} for site in steps}
    for _, step in sorted(steps.items()):  # in one order, so that a sum comes out the same
        for to, flows in step.sent_rps.items():
            if to in steps and steps[to].record.step_minutes == step.record.step_minutes:
                for service in filter(steps[to].services.__contains__, flows):
                    received_rps[to][service] = received_rps[to].get(service, 0.0) + flows[service]
    return received_rps


def _fault_of_destination(sender: SiteStep, destination: SiteStep | None, flows: Mapping[str, float]) -> str | None:
    if destination is None or destination.record.step_minutes != sender.record.step_minutes:
        return "traffic went to a site whose row is missing"
    if destination.emissions is None:
        return "traffic went to a site with missing readings"
    if destination.record.carbon_signal != sender.record.carbon_signal:
        return "traffic went to a site on another carbon signal"
    if flows.keys() - destination.services.keys():
        return "traffic went to a site whose row lacks that service"
    if any(destination.dropped_rps[pool] for pool in destination.work_of(flows)):
        return "traffic went to a site that dropped requests"
    return None
