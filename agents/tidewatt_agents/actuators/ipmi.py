"""Power by IPMI 2.0 over the network, through `ipmitool`."""

import os
import re
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from tidewatt_agents.actuators.programs import NoAnswerError, NotRunnableError, Output, Runner
from tidewatt_agents.actuators.protocols import DriverError, DriverSettings, PowerState
from tidewatt_models.base import Name, Positive
from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Secret

_HOST = r"[A-Za-z0-9][A-Za-z0-9._-]*"
_ADDRESS = re.compile(rf"(?:(?P<host>{_HOST})|\[(?P<ipv6>[0-9A-Fa-f:.]+)\])(?::(?P<port>[0-9]{{1,5}}))?")
_PORT = 623
_MOST_USERNAME_BYTES, _MOST_PASSWORD_BYTES = 16, 20
_AT_ONCE = 32
_ROUND_SECONDS = 20.0  # no further controller is asked after this, so that silent ones cannot stall the agent
_MOST_INSPECTED = 256
_STATES: dict[bytes, PowerState] = {b"Chassis Power is on": "on", b"Chassis Power is off": "off"}
_VERBS = {True: "on", False: "soft"}  # never `off`, which cuts the power
_NO_CIPHER_LIST = b"Unable to Get Channel Cipher Suites"
_SILENCE = ("Get Auth Capabilities error", "no response from RAKP")
# What ipmitool says, and what it means. Its last line is the same for all of them.
_CAUSES = {
    "RAKP 2 HMAC is invalid": "its controller refuses the password",
    "unauthorized name": "its controller does not know the username",
    "unauthorized role": "its controller does not give the user that privilege",
    "Set Session Privilege Level": "its controller does not give the user that privilege",
    "insufficient resources": "its controller has no free session",
    "Error in open session response": "its controller refuses the session; check cipher_suite and privilege",
    "does not support IPMI v2": "its controller lacks IPMI 2.0",
    "Address lookup for": "its controller's host name cannot be resolved",
}


def _host_and_port(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match["port"] or _PORT) < 2**16:
        raise ValueError("should be a host, perhaps with a port, such as bmc-1.example.org or [fd00::7]:623")
    return (match["host"] or match["ipv6"]).lower(), int(match["port"] or _PORT)


def _address(address: str) -> str:
    _host_and_port(address)
    return address


def _template(address: str) -> str:
    if "{name}" not in address:
        raise ValueError("should hold {name}, or every server would have the same controller")
    _host_and_port(address.replace("{name}", "a"))
    return address


def _username(name: str) -> str:
    if len(name.encode()) > _MOST_USERNAME_BYTES:
        raise ValueError(f"IPMI allows at most {_MOST_USERNAME_BYTES} bytes")
    return name


class IpmiSettings(DriverSettings):
    """Switches servers by IPMI 2.0, on UDP port 623 by default. It needs `ipmitool`, which the container image has.

    It sends only `chassis power status`, `on` and `soft`. The password never appears in a command line. `tidewatt
    check` logs in to up to 256 controllers, but cannot tell whether the operating system obeys `soft`.
    """

    driver: Literal["ipmi"]
    """Selects this driver."""
    address: Annotated[Name, AfterValidator(_template)] | None = None
    """The host of a server's controller, perhaps with a port. `{name}` stands for the server's name."""
    addresses: dict[Name, Annotated[Name, AfterValidator(_address)]] = Field(default_factory=dict)
    """The controllers of the servers that `address` does not fit, by the server's name."""
    username: Annotated[Name, AfterValidator(_username)]
    """The user on every controller."""
    password: Secret
    """That user's password, of at most 20 bytes."""
    privilege: Literal["operator", "administrator"] = "operator"
    """The level of each session. The standard lets an operator switch power, but some controllers ask for more."""
    cipher_suite: Literal[3, 17] | None = None
    """3 signs with SHA-1, and 17 with SHA-256. Both encrypt. By default, `ipmitool` asks the controller."""
    deadline_seconds: Positive = 10.0
    """How long one run of `ipmitool` may take."""

    @model_validator(mode="after")
    def _one_controller_each(self) -> Self:
        if not (self.address or self.addresses):
            raise ValueError("give address or addresses")
        owners: dict[tuple[str, int], str] = {}
        for server, address in self.addresses.items():
            if (first := owners.setdefault(_host_and_port(address), server)) != server:
                raise ValueError(f"addresses gives {first!r} and {server!r} the same controller")
        return self


class IpmiPower:
    def __init__(self, settings: IpmiSettings) -> None:
        self._settings = settings
        password = settings.password.read().get_secret_value()
        if len(password.encode()) > _MOST_PASSWORD_BYTES:
            raise InputError(f"[actuators.power] password: IPMI allows at most {_MOST_PASSWORD_BYTES} bytes")
        # Any user can read a process's command line, but only its own user can read its environment.
        environment = {"PATH": os.environ.get("PATH", os.defpath), "IPMITOOL_PASSWORD": password}
        self._runner = Runner(environment, settings.deadline_seconds)
        self._owners = {_host_and_port(address): server for server, address in settings.addresses.items()}
        self._asked_at: dict[tuple[str, str], float] = {}  # by verb and server

    def read(self, servers: Collection[str]) -> dict[str, PowerState]:
        states, failures = _states(self._send("status", servers))
        if failures and not states:
            raise DriverError("{}: {}".format(*min(failures.items())))
        return states

    def switch(self, server: str, on: bool) -> None:
        if failure := self.switch_all([server], on).get(server):
            raise failure

    def switch_all(self, servers: Sequence[str], on: bool) -> dict[str, DriverError]:
        # Some controllers carry out `soft` as a press of the power button, which would start a server that is off.
        states, failures = _states(self._send("status", servers))
        answers = self._send(_VERBS[on], [server for server, state in states.items() if (state == "on") != on])
        return failures | {server: answer for server, answer in answers.items() if isinstance(answer, DriverError)}

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        answers = self._send("status", servers[:_MOST_INSPECTED])
        failures, warnings = _states(answers)[1], []
        if refused := [server for server, failure in failures.items() if not isinstance(failure, NoAnswerError)]:
            raise DriverError(
                f"{len(refused)} of the {len(answers)} servers asked cannot be switched, such as {min(refused)!r}: "
                f"{failures[min(refused)]}"
            )
        if failures:
            name = min(failures)
            warnings.append(
                f"{len(failures)} of the {len(answers)} servers asked are silent, such as {name!r}: {failures[name]}"
            )
        if slow := [name for name, one in answers.items() if isinstance(one, Output) and _NO_CIPHER_LIST in one.stderr]:
            warnings.append(
                f"{len(slow)} controllers, such as that of {min(slow)!r}, do not list their cipher suites, which can "
                "add 3 s to each call; set cipher_suite = 3"
            )
        return warnings

    def _send(self, verb: str, servers: Collection[str]) -> dict[str, Output | DriverError]:
        """Run `chassis power VERB` for each server. Those that a round did not reach come first in the next."""
        answers: dict[str, Output | DriverError] = {}
        commands = {}
        for server in sorted(servers, key=lambda server: self._asked_at.get((verb, server), 0.0)):
            try:
                commands[server] = self._command(server, verb)
            except DriverError as error:
                answers[server] = error
        results = self._runner.run_all(commands, _AT_ONCE, _ROUND_SECONDS)
        self._asked_at |= {(verb, server): time.monotonic() for server in results}
        for server in commands:
            result = results.get(server, NoAnswerError(f"its turn did not come within {_ROUND_SECONDS:g} s"))
            if isinstance(result, NotRunnableError):
                result = DriverError(f"{result}; the agent needs the package ipmitool")
            answers[server] = _failure(result) if isinstance(result, Output) and result.status else result
        return answers

    def _command(self, server: str, verb: str) -> list[str]:
        settings, (host, port) = self._settings, self._controller(server)
        target = ["-I", "lanplus", "-H", host, "-p", str(port)]
        login = ["-U", settings.username, "-E", "-L", settings.privilege.upper()]
        cipher = ["-C", str(settings.cipher_suite)] if settings.cipher_suite else []
        # With its usual four tries, a question that the controller ignores costs 10 s. -v names a failure's cause.
        return ["ipmitool", *target, *login, *cipher, "-N", "1", "-R", "2", "-v", "chassis", "power", verb]

    def _controller(self, server: str) -> tuple[str, int]:
        settings = self._settings
        if server in settings.addresses:
            return _host_and_port(settings.addresses[server])
        if settings.address is None:
            raise DriverError("it has no entry in addresses")
        address = settings.address.replace("{name}", server)
        if not (re.fullmatch(_HOST, server) and _ADDRESS.fullmatch(address)):
            raise DriverError("its name cannot stand in address; give it an entry in addresses")
        if owner := self._owners.get(controller := _host_and_port(address)):
            raise DriverError(f"addresses gives its controller to {owner!r}")
        return controller


def _states(answers: Mapping[str, Output | DriverError]) -> tuple[dict[str, PowerState], dict[str, DriverError]]:
    """The answers to `status` as each server's state, or else the reason why it is unknown."""
    states, failures = {}, {}
    for server, answer in answers.items():
        if isinstance(answer, DriverError):
            failures[server] = answer
        elif said := [_STATES[line] for line in answer.stdout.splitlines() if line in _STATES]:
            states[server] = said[0]
        else:
            failures[server] = DriverError("ipmitool did not say whether it is on or off")
    return states, failures


def _failure(output: Output) -> DriverError:
    said = output.stderr.decode(errors="replace").strip()
    if any(words in said for words in _SILENCE):
        return NoAnswerError("its controller does not answer; check that IPMI over LAN is on")
    last_line = said.rpartition("\n")[2][:200] or f"it ended with status {output.status}"
    return DriverError(next((cause for words, cause in _CAUSES.items() if words in said), f"ipmitool: {last_line}"))
