"""Switching several servers, in parallel if the driver can."""

from collections.abc import Callable, Mapping, Sequence

from tidewatt_agents.actuators.protocols import ParallelPower, Power


def switcher(power: Power, servers: Sequence[str], on: bool) -> Callable[[str], None]:
    """A function to call for each of `servers`, which raises if that server cannot be switched."""
    if not (len(servers) > 1 and isinstance(power, ParallelPower)):
        return lambda server: power.switch(server, on)
    failures: Mapping[str, Exception]
    try:
        failures = power.switch_all(servers, on)
    except Exception as error:
        failures = dict.fromkeys(servers, error)

    def outcome(server: str) -> None:
        if server in failures:
            raise failures[server]

    return outcome
