"""For a program such as KEDA, which obeys the set-point gauges that every agent exports."""

from typing import Literal

from tidewatt_agents.actuators.protocols import DriverSettings


class GaugeSettings(DriverSettings):
    """Lets another program, such as KEDA, obey the agent's set-point metrics. Nothing is sent or read back."""

    driver: Literal["gauge"]
    """Selects this driver, which needs the agent's `listen` address."""


class Gauge:
    """Remembers the set-point and sends nothing. In control, it tells the planner that another program obeys."""

    def __init__(self) -> None:
        self._value: float | None = None

    def read(self) -> float | None:
        return self._value

    def set(self, value: float) -> None:
        self._value = value

    def restore(self) -> None:
        self._value = None
