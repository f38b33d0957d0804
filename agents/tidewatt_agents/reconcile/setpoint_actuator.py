"""An actuator that takes one number, and the power to ask of a battery."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial

from tidewatt_agents.actuators.protocols import Dial
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.setpoint import Setpoint

_REPEAT = timedelta(minutes=1)
_DEADBAND = 0.02


class SetpointActuator:
    def __init__(
        self, actuator: str, dial: Dial, unit: str, touched: set[str], journal: Journal, save: Callable[[], bool]
    ) -> None:
        self._actuator = actuator
        self._dial = dial
        self._unit = unit
        self._touched = touched
        self._journal = journal
        self._save = save
        self._sent: tuple[float, datetime] | None = None
        self._drifted = False

    def look(self) -> None:
        answer = self._journal.ask(self._actuator, lambda: [self._dial.read()])
        self._drifted = False
        if answer and self._sent and (answer[0] is None or not _near(answer[0], self._sent[0])):
            self._drifted = True
            reads = "unset" if answer[0] is None else f"at {answer[0]:g}"
            self._journal.drift(self._actuator, f"it is {reads}, not at {self._sent[0]:g} {self._unit}")

    def turn(self, value: float, now: datetime, *, at_least: bool = False) -> None:
        """Send `value`. A small change waits for the next repeat, unless it is a rise and `at_least` is set."""
        sent = self._sent
        near = sent and _near(value, sent[0]) and not (at_least and value > sent[0])
        if sent and near and not self._drifted and timedelta(0) <= now - sent[1] < _REPEAT:
            return
        if self._actuator not in self._touched:
            self._touched.add(self._actuator)
            self._save()
        if self._journal.do(self._actuator, f"set {value:.6g} {self._unit}", partial(self._dial.set, value)):
            self._sent = value, now

    def restore(self) -> None:
        if self._actuator in self._touched and self._journal.do(self._actuator, "restore it", self._dial.restore):
            self._touched.discard(self._actuator)
            self._sent = None


def _near(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_DEADBAND, abs_tol=0.01)


def battery_kw(site: SiteSettings, setpoint: Setpoint, load: Load, soc: float | None) -> float:
    """The plan's power, following the live net load, within the battery's limits. Discharge is positive."""
    if load.power_kw is not None and load.pv_kw is not None:
        net_load_kw = load.power_kw - load.pv_kw
        wanted_kw = min(setpoint.battery_kw_at(net_load_kw, site.grid_limit_kw), load.power_kw)
    elif site.grid_limit_kw is not None:
        wanted_kw = max(0.0, setpoint.battery_kw)  # charging blind could break the limit
    else:
        wanted_kw = setpoint.battery_kw
    return possible_battery_kw(site, wanted_kw, soc)


def possible_battery_kw(site: SiteSettings, wanted_kw: float, soc: float | None) -> float:
    battery = site.battery
    if battery is None or soc is None or not -0.02 <= soc <= 1.02:
        return 0.0
    most_kw = battery.power_kw if soc > battery.min_soc else 0.0
    least_kw = -battery.power_kw if soc < battery.max_soc else 0.0
    return max(least_kw, min(most_kw, wanted_kw))
