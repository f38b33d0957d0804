"""Extra runs of the product, each with one thing changed, that show what the thing is worth."""

from dataclasses import dataclass
from typing import Literal

from tidewatt_simulation.backtest.policies import FIRM_BATCH, NO_ROUTING, OPERATING_ONLY, Policy
from tidewatt_simulation.scenario import Scenario

BASE = "as set"


@dataclass(frozen=True)
class Variant:
    label: str
    question: Literal["base", "lever", "site_loss", "embodied"]
    policy: Policy


def variants_of(scenario: Scenario) -> list[Variant]:
    """The scenario as it is set, and each variant that differs from it."""
    sites = scenario.sites
    levers = [
        ("routing", bool(scenario.links), Policy("No links.", overrides=NO_ROUTING)),
        (
            "batch timing",
            any(site.has_batch for site in sites),
            Policy("Batch runs as it arrives.", times_batch=False),
        ),
        (
            "battery",
            any(site.settings().battery for site in sites),
            Policy("No battery.", overrides={"sites.*.battery.capacity_kwh": 0}),
        ),
        (
            "age-aware dispatch",
            any(len(site.clusters) != len(site.pool_names) for site in sites),
            Policy("Servers of one model are picked blind to age.", blind_to_age=True),
        ),
        (
            "batch as reserve",
            any(site.has_batch and site.batch_preemptible for site in sites),
            Policy("Batch never yields.", overrides=FIRM_BATCH),
        ),
    ]
    variants = [Variant(BASE, "base", Policy("The scenario as it is set."))]
    variants += [Variant(f"without {name}", "lever", policy) for name, applies, policy in levers if applies]
    for share in (0, 0.5, 1) if len(sites) > 1 else ():
        if share != scenario.reserve.site_loss_share:
            about = f"Whichever site is lost, the others already run enough for {share:.0%} of all traffic."
            policy = Policy(about, overrides={"reserve.site_loss_share": share})
            variants.append(Variant(f"site_loss_share = {share:g}", "site_loss", policy))
    if scenario.costs.embodied_weight:
        policy = Policy("The planner ignores embodied carbon; it is still counted.", overrides=OPERATING_ONLY)
        variants.append(Variant("embodied_weight = 0", "embodied", policy))
    return variants
