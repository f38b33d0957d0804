"""Drivers that send nothing. They start from what the real ones read, and change only the shadow's memory."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from tidewatt_agents.actuators.protocols import Dial, Job, JobGate, Leg, PowerState, Presence
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.reconcile.batch import JobQueue
from tidewatt_agents.reconcile.journal import batch_actuator
from tidewatt_agents.reconcile.memory import ShadowMemory
from tidewatt_agents.reconcile.reconciler import Steering
from tidewatt_models.formats.messages import Levers
from tidewatt_runtime.clock import Clock


def imagined_drivers(real: Steering, levers: Levers, memory: ShadowMemory, clock: Clock) -> Drivers:
    def gate(name: str) -> JobGate | Dial:
        queue = real.queues.get(name)
        if isinstance(queue, JobQueue):
            return _Jobs(queue, memory, name, clock)
        return _Dial(memory, batch_actuator(name))

    return Drivers(
        router=_Router(real, memory),
        gates={name: gate(name) for name in levers.queues},
        drains=[_Drain(real, memory)],
        power=_Power(memory),
        battery=_Dial(memory, "battery"),
        in_control=levers,
    )


class _Router:
    def __init__(self, real: Steering, memory: ShadowMemory) -> None:
        self._real = real
        self._memory = memory

    def read(self) -> dict[str, Leg]:
        if self._real.drivers.router:
            up = {to: leg.up for to, leg in (self._real.routes.legs or {}).items()}
        else:
            planned = [flow.to for plan in self._memory.plans for flow in plan.outbound]
            up = dict.fromkeys([*planned, *self._memory.shares], True)
        return {to: Leg(self._memory.shares.get(to, 0.0), up[to]) for to in up}

    def route(self, shares: Mapping[str, float]) -> None:
        self._memory.shares = dict(shares)

    def restore(self) -> None:
        self._memory.shares = {}


class _Drain:
    """A server empties and boots within a cycle."""

    def __init__(self, real: Steering, memory: ShadowMemory) -> None:
        self._real = real
        self._memory = memory

    def read(self) -> dict[str, Presence]:
        census, closed, off = self._real.census, self._memory.closed, self._memory.off
        working = {server.name for server in (*census.serving, *census.booting, *census.stopping, *census.asleep)}
        known = census.duties.keys() if self._real.drivers.drains else working | closed
        protected = {name for name, duty in census.duties.items() if duty.protected and duty.alive}
        return {
            name: Presence(
                open=name not in closed,
                healthy=name in working and name not in off,
                protected=name in protected,
            )
            for name in known
        }

    def drain(self, server: str) -> None:
        self._memory.closed.add(server)

    def restore(self, server: str) -> None:
        self._memory.closed.discard(server)


class _Power:
    def __init__(self, memory: ShadowMemory) -> None:
        self._off = memory.off

    def read(self, servers: Collection[str]) -> dict[str, PowerState]:
        return {server: "off" if server in self._off else "on" for server in servers}

    def switch(self, server: str, on: bool) -> None:
        (self._off.discard if on else self._off.add)(server)


class _Jobs:
    """Every real job waits until the shadow admits it, whether or not it really runs."""

    def __init__(self, real: JobQueue, memory: ShadowMemory, queue: str, clock: Clock) -> None:
        self._real = real
        self._clock = clock
        self._admitted = memory.admitted.setdefault(queue, {})

    def read(self) -> Sequence[Job]:
        if self._real.jobs is None:
            return []
        for ended in self._admitted.keys() - {job.id for job in self._real.jobs}:
            del self._admitted[ended]
        started = self._admitted
        return [replace(job, admitted=job.id in started, started=started.get(job.id)) for job in self._real.jobs]

    def admit(self, job: Job) -> None:
        self._admitted[job.id] = self._clock.now()

    def interrupt(self, job: Job) -> None:
        del self._admitted[job.id]


class _Dial:
    def __init__(self, memory: ShadowMemory, actuator: str) -> None:
        self._values = memory.dials
        self._actuator = actuator

    def read(self) -> float | None:
        return self._values.get(self._actuator)

    def set(self, value: float) -> None:
        self._values[self._actuator] = value

    def restore(self) -> None:
        self._values.pop(self._actuator, None)
