"""A real site's two steerings, the real and the imagined, and what they hear from the coordinator."""

import logging
import math
from collections.abc import Collection, Sequence
from datetime import datetime
from pathlib import Path

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.ports import Observation, Source, batch_signal
from tidewatt_agents.reconcile.batch import JobQueue
from tidewatt_agents.reconcile.changes.log import ChangeLog
from tidewatt_agents.reconcile.clock_step import steady_now
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import ControlMemory, SteeringMemory, Stint, control_file
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_agents.reconcile.ports import Exchange, Load, Premises
from tidewatt_agents.reconcile.reconciler import Orders, Rules, Steering
from tidewatt_agents.reconcile.setpoints import present_setpoint, setpoint_at
from tidewatt_agents.reconcile.shadow import ImaginedSite, actuators_of
from tidewatt_agents.reconcile.traffic import merged
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply
from tidewatt_models.formats.messages import Assignment, Levers
from tidewatt_models.formats.setpoint import Routing
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock

logger = logging.getLogger(__name__)


class Control:
    def __init__(
        self,
        rules: Rules,
        timing: Timing,
        drivers: Drivers,
        premises: Premises,
        exchange: Exchange,
        clock: Clock,
        state_dir: Path,
        off: Collection[str] = (),
    ) -> None:
        """`off` are the servers that the fleet has as off on purpose, in case our own memory is lost."""
        self._rules = rules
        self._timing = timing
        self._premises = premises
        self._exchange = exchange
        self._clock = clock
        self._file = control_file(state_dir)
        self._pause_file = PauseFile(state_dir)
        resting = dict.fromkeys(off, Stint(phase="off", since=clock.now()))
        self._memory = self._file.load() or ControlMemory(real=SteeringMemory(servers=resting))
        self._saved: str | None = None
        journal = Journal("control", actuators_of(drivers.levers))
        self.real = Steering(rules, drivers, self._memory.real, journal, self._save)
        self.imagined = ImaginedSite(rules, timing, self.real, self._memory.shadow, clock)
        self.changes = ChangeLog(rules.site, timing, self.real, self.imagined, self._memory.changes)
        self._seen = Observation(clusters=[])
        self._looked = False
        self._ticket = 0
        self._unheard: str | None = None  # why the coordinator did not answer
        self.paused = False  # here, or by the coordinator

    @property
    def levers(self) -> Levers:
        return self.real.drivers.in_control

    @property
    def in_shadow(self) -> bool:
        """Whether any actuator is, or there is none at all."""
        return self.imagined.levers != self.levers

    @property
    def paused_here(self) -> bool:
        return self._memory.pause_made_at is not None

    def look(self, observation: Observation, source: Source) -> tuple[Observation, Observation]:
        """Read the actuators back. Gives the site to plan on, and the imagined one."""
        now = steady_now(self._memory, self._clock)
        start, step = self._timing.window_start(now), self._timing.floor(now)
        self._seen = observation
        self._read_back(now)
        # Where a gate lists a queue's jobs, they are its backlog, which is unknown while they cannot be read.
        jobs = {name: queue.backlog(now) for name, queue in self.real.queues.items() if isinstance(queue, JobQueue)}
        backlog = {name: work for name, work in (observation.backlog | jobs).items() if work is not None}
        observation = observation.replace(backlog=backlog)
        past = source.history(step - self._timing.step, step + self._timing.step)
        arrivals_rps = {
            queue.name: _latest(past.get(batch_signal(queue.name), [])) for queue in self._rules.site.queues
        }
        self.imagined.look(self._premises.servers(), observation, arrivals_rps, now)
        self.changes.look(self.paused, now)
        self._looked = True
        real = observation.replace(
            clusters=self.real.census.for_planning(self._rules.settings, start, self.levers.servers)
        )
        return real, self.imagined.observation(real, start)

    def _read_back(self, now: datetime) -> None:
        failures = self.real.look(self._premises.servers(), self._seen.clusters, now)
        self._save()
        for server, failed in failures.items():
            logger.warning("%r %s", server, "did not boot, and counts as failed" if failed else "serves again")
            self._premises.boot_failed(server, over=not failed)

    def act(self, assignments: Sequence[Assignment], plannable: bool) -> None:
        """`assignments` are the plans that the agent holds, newest first."""
        looked, self._looked = self._looked, False
        if not looked:  # the fail-safe must work on a site that cannot be observed
            self._read_back(steady_now(self._memory, self._clock))
        informed = self._confer() and looked and plannable
        now, load = steady_now(self._memory, self._clock), self._premises.load()
        pause = self._pause_file.holding(now)
        self._memory.overrides = [override for override in self._memory.overrides if not override.over(now)]
        self._memory.pause_made_at = pause.made_at if pause else None
        for assignment in reversed(assignments):
            if assignment.shadow:
                self.imagined.take(assignment)
        orders = self._orders([plan for plan in assignments if not plan.shadow], load, self._seen.soc, informed, now)
        self.paused = orders.paused
        self.real.act(orders, now)
        if looked:
            # What the real servers serve and draw says nothing of the imagined ones.
            load, memory = Load(arrivals_rps=load.arrivals_rps), self.imagined.memory
            self.imagined.steering.act(self._orders(memory.plans, load, memory.soc, informed, now), now)
        self._save()

    def _confer(self) -> bool:
        try:
            guidance = self._tell()
            guidance = guidance if guidance.taken else self._tell()  # after a restart, or an answer that was lost
        except Exception as error:
            self._unheard = str(error)
            return False
        memory, self._unheard = self._memory, None
        memory.real.peers = merged(memory.real.peers, guidance.real)
        memory.shadow.steering.peers = merged(memory.shadow.steering.peers, guidance.shadow)
        memory.overrides = guidance.overrides
        if guidance.preview:
            self.imagined.take(guidance.preview)
        return True

    def _tell(self) -> HeartbeatReply:
        standing = Heartbeat(real=self.real.position, shadow=self.imagined.steering.position, ticket=self._ticket)
        guidance = self._exchange(standing)
        self._ticket = guidance.ticket
        return guidance

    def _orders(
        self, plans: Sequence[Assignment], load: Load, soc: float | None, informed: bool, now: datetime
    ) -> Orders:
        site, start = self._rules.site.name, self._timing.window_start(now)
        own = [override for override in self._memory.overrides if override.holds(site, now, now)]
        pins: dict[str, int] = {}
        for cluster in self._seen.clusters:
            counts = [
                cluster.servers if pin.servers is None else pin.servers for pin in own if pin.cluster == cluster.name
            ]
            working = cluster.working(self._seen.failed.get(cluster.name, 0))
            pins[cluster.name] = min(working, max(counts, default=0))
        coming = setpoint_at(plans, start, self._timing)
        return Orders(
            setpoint=present_setpoint(plans, now, self._timing),
            coming=coming.routing if coming else Routing(),
            load=load,
            soc=soc,
            informed=informed,
            paused=self.paused_here or any(override.kind == "pause" for override in own),
            pins=pins,
            drained=frozenset(
                override.site
                for override in self._memory.overrides
                if override.kind == "drain" and override.site and override.holds(override.site, now, now)
            ),
        )

    def _save(self) -> bool:
        stints = self._memory.real.servers
        # `tidewatt pause` may read the file in mid-cycle.
        self._memory.unrestored = self.real.unrestored() if self.paused_here else []
        excused = self._premises.set_off([name for name in stints if stints[name].phase in ("stopping", "off")])
        if (text := self._memory.model_dump_json()) != self._saved:
            self._saved = text if self._file.save(self._memory) else None
        return excused and self._saved is not None

    @property
    def degraded(self) -> list[str]:
        causes = [f"actuator {actuator} {cause}" for actuator, cause in self.real.journal.faults.items()]
        if self._unheard:
            causes.append(f"cannot hear from the other sites, so no server will stop: {self._unheard}")
        stints = self._memory.real.servers
        if failed := sorted(name for name, stint in stints.items() if stint.phase == "failed"):
            causes.append(f"{len(failed)} servers did not boot, such as {failed[0]!r}")
        stranded = self._memory.real.touched - actuators_of(self.levers)
        if not self.levers.servers and any(stint.phase not in ("serving", "failed") for stint in stints.values()):
            stranded.add("power")
        if stranded and not self.paused:
            causes.append(f"changes are left from when {min(stranded)} was in control; `tidewatt pause` undoes them")
        return causes + self._file.faults() + self._pause_file.faults


def _latest(means: Sequence[float | None]) -> float:
    """With no reading, the imagined backlog does not grow."""
    return next((mean for mean in reversed(means) if mean is not None and math.isfinite(mean) and mean >= 0), 0.0)
