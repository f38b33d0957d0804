"""Reading each of a site's actuators. Nothing is written, whatever its mode."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.actuators.protocols import Dial, Drain, Inspectable, JobGate, Power, Router, StrayFinder
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.site_inventory import stoppable
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory

_CONTROLLERS_TRIED = 16


class _LackingError(Exception):
    """The actuator answers, but not for all that it should."""


def actuator_findings(config: AgentConfig, fleet: LiveFleet) -> Iterator[CheckResult]:
    try:
        drivers = config.drivers()
    except InputError as error:
        yield CheckResult("fail", "actuators", str(error))
        return
    servers = stoppable(fleet, config.control, config.vital_hosts())
    in_turn = _models_in_turn(servers, fleet.inventory)
    reads: dict[str, tuple[object, Callable[[], str]]] = {}
    if drivers.router:
        reads["routing"] = drivers.router, partial(_legs, drivers.router)
    for service, router in drivers.routers.items():
        reads[f"services.{service}.routing"] = router, partial(_legs, router)
    for queue, gate in drivers.gates.items():
        reads[f"batch.{queue}"] = gate, partial(_jobs, gate) if isinstance(gate, JobGate) else partial(_value, gate)
    wiring, names = config.wiring, fleet.inventory.names
    for (place, settings), drain in zip(wiring.drains.items(), drivers.drains, strict=True):
        own = [names[pool.rows].tolist() for name, pool in fleet.pools.items() if settings in wiring.drains_of(name)]
        reads[place] = drain, partial(_known, drain, servers.intersection(chain(*own)))
    if drivers.power:
        reads["power"] = drivers.power, partial(_answering, drivers.power, in_turn[:_CONTROLLERS_TRIED])
        text = f"{len(servers):,} of {len(fleet.inventory):,} servers have opted in and are not protected by name"
        yield CheckResult("ok" if servers else "warn", "opt_in", text)
    if drivers.battery:
        reads["battery"] = drivers.battery, partial(_value, drivers.battery)
    for place, (driver, read) in reads.items():
        mode = f"in {wiring.each()[place].mode}"
        try:
            yield _finding(place, mode, driver, read, in_turn, config.site.boot_minutes)
        except Exception as error:
            yield CheckResult("fail", place, f"{mode}; {error}")


def _finding(
    place: str, mode: str, driver: object, read: Callable[[], str], servers: Sequence[str], boot_minutes: float
) -> CheckResult:
    try:
        text, lacking = read(), False
    except _LackingError as error:
        text, lacking = str(error), True
    warnings = driver.setup_warnings(servers, boot_minutes) if isinstance(driver, Inspectable) else []
    return CheckResult("warn" if lacking or warnings else "ok", place, "; ".join([mode, text, *warnings]))


def _models_in_turn(servers: set[str], inventory: Inventory) -> list[str]:
    """The servers, ordered so that the first few hold every model and so every kind of controller."""
    seen: Counter[str] = Counter()
    turns = []
    for name, model in sorted(zip(inventory.names.tolist(), inventory.models.tolist(), strict=True)):
        if name in servers:
            seen[model] += 1
            turns.append((seen[model], name))
    return [name for _, name in sorted(turns)]


def _legs(router: Router) -> str:
    legs = [f"{leg.share:.0%} goes to {to}{'' if leg.up else ', which is down'}" for to, leg in router.read().items()]
    if not legs:
        raise _LackingError("it leads to no other site")
    return "; ".join(legs)


def _jobs(gate: JobGate) -> str:
    jobs = gate.read()
    if isinstance(gate, StrayFinder) and (strays := gate.strays()):
        raise _LackingError(f"jobs wait for the queue {min(strays)!r}, which has no actuator for them")
    return f"{len(jobs):,} jobs, of which {sum(not job.admitted for job in jobs):,} wait"


def _value(dial: Dial) -> str:
    value = dial.read()
    return "nothing is set" if value is None else f"it is set to {value:g}"


def _known(drain: Drain, servers: set[str]) -> str:
    seen = drain.read()
    if unknown := servers - seen.keys():
        raise _LackingError(f"it does not know {len(unknown):,} servers that could stop, such as {min(unknown)!r}")
    return f"it knows {len(seen):,} servers, and protects {sum(one.protected for one in seen.values()):,}"


def _answering(power: Power, servers: list[str]) -> str:
    if silent := set(servers) - power.read(servers).keys():
        raise _LackingError(f"{len(silent)} of the first {len(servers)} servers do not answer, such as {min(silent)!r}")
    return f"the first {len(servers)} servers answer"
