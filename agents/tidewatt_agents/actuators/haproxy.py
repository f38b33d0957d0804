"""HAProxy's runtime API: weights between sites, and the drain of a server."""

import csv
import math
import re
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Field

from tidewatt_agents.actuators.protocols import DriverError, DriverSettings, Leg, PartlyReadError, Presence
from tidewatt_models.base import Positive
from tidewatt_runtime.http.address import host_and_port

_NAME = re.compile(r"[A-Za-z0-9_.:][A-Za-z0-9_.:-]*")  # `;` would chain a command, and `#1` is a server's number
_FULL_WEIGHT = 256
_LEG_PREFIX = "to_"
_DRAIN_BIT = 0x08
_CHECKED_BIT = 0x04
_WEIGHTED = ("roundrobin", "random")  # others ignore weights, or refuse most of them
_MAX_REPLY_BYTES = 64 * 2**20

_STATE_COLUMNS = ("srv_name", "srv_op_state", "srv_admin_state", "srv_uweight", "srv_iweight", "srv_check_state")
_SESSION_COLUMNS = ("svname", "status", "scur", "qcur")


class _ServerState(NamedTuple):
    """A server in one HAProxy."""

    running: bool  # warming up, or up
    drained: bool
    weight: int
    initial_weight: int
    checked: bool
    in_maintenance: bool
    busy: bool


@lru_cache(maxsize=4096)  # a fleet's servers are in only a few different states
def _server_state(state: tuple[str, ...], status: str, busy: bool) -> _ServerState:
    op_state, admin_state, weight, initial_weight, check_state = state
    return _ServerState(
        running=op_state in ("1", "2"),
        drained=bool(int(admin_state) & _DRAIN_BIT),
        weight=int(weight),
        initial_weight=int(initial_weight),
        checked=bool(int(check_state) & _CHECKED_BIT),
        in_maintenance=status.startswith("MAINT"),
        busy=busy,
    )


def _plain(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError("should hold only letters, digits and _.:-")
    return name


def _socket_address(address: str) -> str:
    if not address.startswith("/"):
        try:
            host_and_port(address)
        except ValueError:
            raise ValueError("should be an absolute path, or a host and a port") from None
    return address


class HaproxySettings(DriverSettings):
    """Sets weights or drains servers through HAProxy's runtime API.

    Shares are rounded down to a multiple of 1/256. A drained server is empty when it has no session, but the sessions
    of an old process after a reload are not seen. A server in `maint` or at weight 0 is left alone. A server never
    stops if it has no `check`, or if only some of the HAProxy instances have it.
    """

    driver: Literal["haproxy"]
    """Selects this driver."""
    sockets: list[Annotated[str, AfterValidator(_socket_address)]] = Field(min_length=1)
    """The socket of each of the site's HAProxy instances, as a path or as a host and a port. Control needs `level
    admin`. Weights change only while all instances answer and have the same `to_SITE` servers, so remove an instance
    that stays down, and reload the agent."""
    backend: Annotated[str, AfterValidator(_plain)]
    """For routing, the back end with a server `to_SITE` for each site, and `balance roundrobin` or `random`. For a
    drain, the back end of the real servers."""
    deadline_seconds: Positive = 5.0
    """How long one command may take."""

    def hosts(self) -> list[str]:
        return [host_and_port(address)[0] for address in self.sockets if not address.startswith("/")]


class _Backend:
    """One back end, in one HAProxy."""

    def __init__(self, address: str, settings: HaproxySettings) -> None:
        self.address = address
        self._name = settings.backend
        self._deadline_seconds = settings.deadline_seconds

    def servers(self) -> dict[str, _ServerState]:
        """Each server's state. Sessions are read last, so a closed server that has none is sure to be empty."""
        states = {row[0]: row[1:] for row in self._table(f"show servers state {self._name}", " ", _STATE_COLUMNS)}
        return {
            name: _server_state(states[name], status, not active == queued == "0")
            for name, status, active, queued in self._table(f"show stat {self._name} 4 -1", ",", _SESSION_COLUMNS)
            if name in states
        }

    def level(self) -> str:
        return self._ask("show cli level").strip()

    def algorithm(self) -> str:
        # The column comes after some that may be quoted.
        rows = csv.DictReader(self._ask(f"show stat {self._name} 2 -1").splitlines())
        return next(rows, {}).get("algo") or ""

    def _table(self, command: str, separator: str, columns: tuple[str, ...]) -> list[tuple[str, ...]]:
        """Those columns of each row. They come before any that may be quoted, and the rest are not split."""
        reply = self._ask(command)
        first, *lines = reply.split("\n")
        if not first.startswith("# ") and lines and lines[0].startswith("# "):  # after the format's version
            first, *lines = lines
        if not first.startswith("# "):
            raise DriverError(f"HAProxy at {self.address}, back end {self._name}: {reply.strip()[:200]}")
        try:
            places = list(map(first[2:].split(separator).index, columns))
            pick, splits = itemgetter(*places), max(places) + 1
            return [pick(line.split(separator, splits)) for line in lines if line]
        except (ValueError, IndexError):
            raise DriverError(f"HAProxy at {self.address}: the reply to {command!r} lacks columns") from None

    def set(self, changes: Mapping[str, str]) -> None:
        """Send all changes in one line, so that an agent that dies cannot leave half of them made."""
        if odd := [server for server in changes if not _NAME.fullmatch(server)]:
            raise DriverError(f"{odd[0]!r} cannot be the name of a server in HAProxy")
        line = ";".join(f"set server {self._name}/{server} {change}" for server, change in changes.items())
        if refusal := self._ask(line).strip():
            raise DriverError(f"HAProxy at {self.address} refused: {refusal[:200]}")

    def _ask(self, line: str) -> str:
        ends_at = time.monotonic() + self._deadline_seconds
        reply = bytearray()
        try:
            with self._connect() as connection:
                connection.sendall(f"{line}\n".encode())
                while chunk := connection.recv(2**16):
                    reply += chunk
                    if len(reply) > _MAX_REPLY_BYTES:
                        raise DriverError(f"HAProxy at {self.address}: the reply is too large")
                    if (left_seconds := ends_at - time.monotonic()) <= 0:
                        raise TimeoutError("timed out")
                    connection.settimeout(left_seconds)
        except OSError as error:
            raise DriverError(f"HAProxy at {self.address}: {error.strerror or error}") from None
        return reply.decode(errors="replace")

    def _connect(self) -> socket.socket:
        if not self.address.startswith("/"):
            return socket.create_connection(host_and_port(self.address), self._deadline_seconds)
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(self._deadline_seconds)
        try:
            connection.connect(self.address)
        except OSError:
            connection.close()
            raise
        return connection


class _Backends:
    """The same back end in each of a site's load balancers."""

    def __init__(self, settings: HaproxySettings) -> None:
        self._all = [_Backend(address, settings) for address in settings.sockets]
        self._in_control = settings.mode == "control"

    def __len__(self) -> int:
        return len(self._all)

    def servers(self) -> tuple[dict[str, tuple[_ServerState, ...]], DriverError | None]:
        """Each server's state in every HAProxy that has it, and why one of them could not be read."""
        servers: dict[str, tuple[_ServerState, ...]] = {}
        failure = None
        for backend in self._all:
            try:
                for name, state in backend.servers().items():
                    servers[name] = (*servers.get(name, ()), state)
            except DriverError as error:
                failure = failure or error
        return servers, failure

    def set(self, changes: Mapping[str, str]) -> None:
        """Send the changes to every HAProxy, even if one is down. Then raise the first error."""
        if errors := list(self._errors(changes)):
            raise errors[0]

    def access_warnings(self) -> list[str]:
        """A warning for each socket below `level admin`. In control, such a socket raises instead."""
        weak = [one.address for one in self._all if one.level() in ("user", "operator")]
        warnings = [f"control needs level admin on the socket {address}" for address in weak]
        if warnings and self._in_control:
            raise DriverError(warnings[0])
        return warnings

    def balance_warnings(self) -> list[str]:
        odd = sorted({one.algorithm() for one in self._all} - {"", *_WEIGHTED})
        return [f"balance {name} may refuse or ignore the weights, so use roundrobin" for name in odd]

    def _errors(self, changes: Mapping[str, str]) -> Iterator[DriverError]:
        for backend in self._all:
            try:
                backend.set(changes)
            except DriverError as error:
                yield error


class HaproxyRouter:
    """Splits traffic by the weights of a back end that has a server `to_SITE` for each site, this one included."""

    def __init__(self, settings: HaproxySettings, site: str) -> None:
        self._backends = _Backends(settings)
        self._site = site

    def read(self) -> dict[str, Leg]:
        legs = self._legs()
        totals = [sum(row.weight for row in rows) or 1 for rows in zip(*legs.values(), strict=True)]
        return {
            site: Leg(
                share=sum(row.weight / total for row, total in zip(rows, totals, strict=True)) / len(rows),
                up=all(row.running for row in rows),
            )
            for site, rows in legs.items()
            if site != self._site
        }

    def route(self, shares: Mapping[str, float]) -> None:
        # Home keeps a weight of at least 1, so that HAProxy can fall back on it without us.
        away = [site for site in self._legs() if site != self._site]
        weights = {site: math.floor(shares.get(site, 0.0) * (_FULL_WEIGHT - 1) + 1e-9) for site in away}
        weights[self._site] = _FULL_WEIGHT - sum(weights.values())
        self._backends.set({_LEG_PREFIX + site: f"weight {weight}" for site, weight in weights.items()})

    def restore(self) -> None:
        self._backends.set({_LEG_PREFIX + site: "weight 100%" for site in self._legs()})

    def restored_shares(self) -> dict[str, float]:
        legs = self._legs()
        totals = [sum(row.initial_weight for row in rows) or 1 for rows in zip(*legs.values(), strict=True)]
        return {
            site: max(row.initial_weight / total for row, total in zip(rows, totals, strict=True))
            for site, rows in legs.items()
            if site != self._site
        }

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        return self._backends.access_warnings() + self._backends.balance_warnings()

    def _legs(self) -> dict[str, tuple[_ServerState, ...]]:
        servers, failure = self._backends.servers()
        if failure:
            raise failure
        if _LEG_PREFIX + self._site not in servers:
            raise DriverError(f"the back end has no server {_LEG_PREFIX + self._site!r} for the traffic that stays")
        legs = {name: rows for name, rows in servers.items() if name.startswith(_LEG_PREFIX)}
        if uneven := [name for name, rows in legs.items() if len(rows) < len(self._backends)]:
            raise DriverError(f"not every HAProxy has the server {uneven[0]!r}")
        return {name.removeprefix(_LEG_PREFIX): rows for name, rows in legs.items()}


class HaproxyDrain:
    """Drains a back end's servers, by their names in the inventory. One without a health check never stops."""

    def __init__(self, settings: HaproxySettings) -> None:
        self._backends = _Backends(settings)

    def read(self) -> dict[str, Presence]:
        servers, failure = self._backends.servers()
        presences = {rows: self._presence(rows) for rows in set(servers.values())}
        seen = {name: presences[rows] for name, rows in servers.items()}
        if failure:
            raise PartlyReadError(str(failure), seen)
        return seen

    def drain(self, server: str) -> None:
        self._backends.set({server: "state drain"})

    def restore(self, server: str) -> None:
        self._backends.set({server: "state ready"})

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        return self._backends.access_warnings()

    def _presence(self, rows: tuple[_ServerState, ...]) -> Presence:
        """A server's status over all HAProxys. If only some have drained it, it is busy, so the drain is repeated."""
        drained = {row.drained for row in rows}
        return Presence(
            open=True not in drained,
            healthy=all(row.running for row in rows),
            busy=len(drained) > 1 or any(row.busy for row in rows),
            held=any(row.in_maintenance or not row.weight for row in rows),
            protected=not all(row.checked for row in rows) or len(rows) < len(self._backends),
        )
