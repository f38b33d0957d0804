"""The plant's router, set-points and job gate. They only change its state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from tidewatt_agents.actuators.protocols import BATTERY, Job, Leg, batch_actuator
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.plant.servers import PlantDrain, PlantPower, PlantServers
from tidewatt_agents.plant.state import PlantState
from tidewatt_models.formats.services import DEFAULT
from tidewatt_runtime.clock import Clock


def plant_drivers(
    state: PlantState,
    servers: PlantServers,
    reachable: Callable[[], Mapping[str, bool]],
    queues: Iterable[str],
    *,
    battery: bool,
    services: Iterable[str] = (),
) -> Drivers:
    """The drivers of a plant, all in control."""
    routers = {service: PlantRouter(state, reachable, service) for service in services}
    drivers = Drivers(
        router=None if routers else PlantRouter(state, reachable),
        routers=routers,
        gates={queue: PlantDial(state, batch_actuator(queue)) for queue in queues},
        drains=[PlantDrain(servers)],
        power=PlantPower(servers),
        battery=PlantDial(state, BATTERY) if battery else None,
    )
    return replace(drivers, in_control=drivers.levers)


class PlantRouter:
    def __init__(self, state: PlantState, reachable: Callable[[], Mapping[str, bool]], service: str = DEFAULT) -> None:
        """`reachable` gives the other sites, and whether each is up."""
        self._state = state
        self._reachable = reachable
        self._service = service

    def read(self) -> dict[str, Leg]:
        shares = self._state.shares_of(self._service)
        return {to: Leg(shares.get(to, 0.0), up) for to, up in self._reachable().items()}

    def route(self, shares: Mapping[str, float]) -> None:
        self._state.route(self._service, shares)

    def restore(self) -> None:
        self._state.route(self._service, {})


class PlantDial:
    def __init__(self, state: PlantState, actuator: str) -> None:
        self._state = state
        self._actuator = actuator

    def read(self) -> float | None:
        return self._state.dials.get(self._actuator)

    def set(self, value: float) -> None:
        self._state.dials[self._actuator] = value

    def restore(self) -> None:
        self._state.dials.pop(self._actuator, None)


class PlantJobs:
    """A job gate in which each of `jobs` waits until it is admitted here, even if it really runs."""

    def __init__(self, state: PlantState, queue: str, jobs: Callable[[], Sequence[Job] | None], clock: Clock) -> None:
        self._started = state.admitted.setdefault(queue, {})
        self._jobs = jobs
        self._clock = clock

    def read(self) -> Sequence[Job]:
        if (jobs := self._jobs()) is None:
            return []
        for ended in self._started.keys() - {job.id for job in jobs}:
            del self._started[ended]
        return [replace(job, admitted=job.id in self._started, started=self._started.get(job.id)) for job in jobs]

    def admit(self, job: Job) -> None:
        self._started[job.id] = self._clock.now()

    def interrupt(self, job: Job) -> None:
        del self._started[job.id]
