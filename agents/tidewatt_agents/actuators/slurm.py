"""Slurm, through its own commands: held jobs, the drain of a node, and its power saving."""

import os
import re
import secrets
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from pydantic import Field

from tidewatt_agents.actuators import marks
from tidewatt_agents.actuators.programs import Runner
from tidewatt_agents.actuators.protocols import DriverError, DriverSettings, Job, PowerState, Presence
from tidewatt_models.base import Name, Positive
from tidewatt_runtime.config import LocalPath

_REASON = "tidewatt"
_NODE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")  # a comma or a bracket would make it a list of nodes
_JOB_ID = re.compile(r"\d+(_\d+|\+\d+)?")
_CONTROLLER = re.compile(r"^SlurmctldHost\[\d+\]\s*=\s*([^\s(]+)", re.MULTILINE)
_TIME_LIMIT = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)")
_CHANGING = {"powering_up", "powering_down", "power_down", "power_up"}
_OFF = {"powered_down", *_CHANGING}
_UNWELL = {"down", "error", "not_responding", "fail", "unknown", "future", "invalid_reg", "reboot_issued", *_OFF}
_NO_PARTITION = "partition_down"  # a flag of our own: none of the node's partitions starts jobs
_SET_ASIDE = {"maintenance", "reserved", "blocked", _NO_PARTITION}  # it takes no ordinary job
_REBOOTING = {"reboot_requested", "reboot_issued"}  # powering down would cancel the reboot
_SETTING = re.compile(r"^(\w+)\s*=\s*(\S+)", re.MULTILINE)


class SlurmSettings(DriverSettings):
    """Drains nodes or switches their power through Slurm's own commands.

    An administrator's drain is left alone, and the controller's host never stops. A node neither stops nor counts as
    capacity while it is reserved, is blocked by an exclusive job, or has only partitions that are down or inactive. A
    node that waits for a reboot does not stop. One that is already off when its maintenance begins is woken only by a
    pause.
    """

    driver: Literal["slurm"]
    """Selects this driver."""
    conf: LocalPath | None = None
    """The path of slurm.conf, if it is not where Slurm looks."""
    deadline_seconds: Positive = 10.0
    """How long one of Slurm's commands may take."""


class SlurmJobSettings(SlurmSettings):
    """Releases Slurm jobs that were submitted held, with a comment such as `tidewatt queue=NAME`.

    A job is expected to run for its time limit. One that is marked `interruptible` may be requeued. An administrator's
    hold is left alone.
    """

    rps_per_cpu: Positive = 1.0
    """The work, in the pool's unit, that one of a job's CPUs stands for."""
    other_queues: list[Name] = Field(default_factory=list)
    """The queues of other agents on this cluster, whose jobs are left alone."""


class _Node(NamedTuple):
    flags: set[str]
    reason: str

    @property
    def held(self) -> bool:
        """Whether somebody else has taken the node out of service."""
        if "drain" not in self.flags:
            return bool(self.flags & _SET_ASIDE)
        # Powering up keeps the drain but clears its reason. An administrator must give one.
        if self.reason not in (_REASON, "none", ""):
            return True
        # A held node is never undrained, so one with our drain is held only to keep it off during maintenance.
        return "maintenance" in self.flags and bool(self.flags & _OFF)


class _Slurm:
    def __init__(self, settings: SlurmSettings) -> None:
        # A user's SQUEUE_* and SINFO_* would filter what we read.
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SINFO_"))}
        own = {"SLURM_TIME_FORMAT": "%s"} | ({"SLURM_CONF": str(settings.conf)} if settings.conf else {})
        self._runner = Runner(inherited | own, settings.deadline_seconds, most_mib=1024)

    def _run(self, *command: str) -> str:
        done = self._runner.run(command)
        if done.status:
            raise DriverError(f"{command[0]}: {(done.stderr or done.stdout).decode(errors='replace').strip()[:200]}")
        return done.stdout.decode(errors="replace")

    def _rows(self, command: list[str], fields: list[str]) -> list[list[str]]:
        """The given fields of each row. The separator is random, so that no user's comment can hold it."""
        separator = f"|{secrets.token_hex(8)}|"
        layout = ",".join(f"{field}:0{separator}" for field in fields)
        cells = [cell.strip() for cell in self._run(*command, "--noheader", f"--Format={layout}").split(separator)]
        return [cells[start : start + len(fields)] for start in range(0, len(cells) - 1, len(fields))]

    def _nodes(self, *filters: str) -> dict[str, _Node]:
        # A node has a row for each of its partitions.
        rows = self._rows(["sinfo", "--all", "--Node", *filters], ["NodeList", "StateComplete", "Reason", "Available"])
        nodes = {name: _Node(set(state.lower().split("+")), reason) for name, state, reason, _ in rows}
        for name in nodes.keys() - {
            name for name, *_, partition in rows if not partition.startswith(("down", "inact"))
        }:
            nodes[name].flags.add(_NO_PARTITION)
        return nodes

    def _update(self, name: str, *changes: str, unless: Collection[str] = ()) -> None:
        # ALL, or a node set, would be many.
        node = self._nodes(f"--nodes={name}").get(name) if _NODE_NAME.fullmatch(name) else None
        if node is None:
            raise DriverError(f"Slurm has no node {name!r}")
        if flags := node.flags.intersection(unless):
            raise DriverError(f"it is left alone, since its state in Slurm is {min(flags)}")
        self._run("scontrol", "update", f"NodeName={name}", *changes)


class SlurmDrain(_Slurm):
    """Drains nodes, and lets their running jobs finish."""

    def read(self) -> dict[str, Presence]:
        controllers = set(_CONTROLLER.findall(self._run("scontrol", "show", "config")))
        return {
            name: Presence(
                open="drain" not in node.flags,
                healthy=not node.flags & _UNWELL,
                busy=bool(node.flags & {"allocated", "mixed", "completing"}),
                held=node.held,
                protected=name in controllers or bool(node.flags & (_SET_ASIDE | _REBOOTING)),
            )
            for name, node in self._nodes().items()
        }

    def drain(self, server: str) -> None:
        self._update(server, "State=DRAIN", f"Reason={_REASON}")

    def restore(self, server: str) -> None:
        self._update(server, "State=UNDRAIN")


class SlurmPower(_Slurm):
    """Switches nodes through Slurm's power saving, which runs its SuspendProgram and ResumeProgram."""

    def read(self, servers: Collection[str]) -> dict[str, PowerState]:
        return {
            name: "changing" if flags & _CHANGING else "off" if "powered_down" in flags else "on"
            for name, (flags, _) in self._nodes().items()
            if name in servers
        }

    def switch(self, server: str, on: bool) -> None:
        if on:
            self._update(server, "State=POWER_UP")
        else:
            self._update(server, "State=POWER_DOWN", unless=_SET_ASIDE | _REBOOTING)

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        settings = dict(_SETTING.findall(self._run("scontrol", "show", "config")))
        if unset := [name for name in ("SuspendProgram", "ResumeProgram") if settings.get(name) == "(null)"]:
            raise DriverError(f"Slurm's power saving is off: slurm.conf has no {' and no '.join(unset)}")
        warnings = []
        if settings.get("SuspendTime") in ("NONE", "INFINITE"):
            warnings.append("Slurm saves power only with a SuspendTime, in slurm.conf or on a partition")
        if (timeout := settings.get("ResumeTimeout", "")).isdecimal() and int(timeout) < 60 * boot_minutes:
            warnings.append(
                f"ResumeTimeout is {timeout} s, less than boot_minutes, so Slurm may mark a waking node down"
            )
        return warnings


class SlurmJobs(_Slurm):
    """Jobs that are submitted held, with a comment such as `tidewatt queue=NAME deadline=TIME interruptible`."""

    def __init__(self, settings: SlurmJobSettings, queue: str, siblings: Collection[str] = ()) -> None:
        """`siblings` are the agent's queues that have an actuator."""
        super().__init__(settings)
        self._rps_per_cpu = settings.rps_per_cpu
        self._queue = queue
        self._served = {*siblings, *settings.other_queues}
        self._strays: dict[str, list[Job]] = {}

    def read(self) -> list[Job]:
        fields = ["JobArrayID", "State", "Reason", "NumCPUs", "TimeLimit", "SubmitTime", "StartTime", "Comment"]
        rows = self._rows(["squeue", "--all", "--array", "--states=PENDING,RUNNING,CONFIGURING"], fields)
        jobs, self._strays = [], {}
        for queue, job in filter(None, (self._job(*row) for row in rows)):
            if queue == self._queue:
                jobs.append(job)
            elif not job.admitted and queue not in self._served:
                self._strays.setdefault(queue, []).append(job)
        return jobs

    def strays(self) -> dict[str, list[Job]]:
        return self._strays

    def admit(self, job: Job) -> None:
        self._run("scontrol", "release", job.id)

    def interrupt(self, job: Job) -> None:
        waiting = job.started is None
        self._run("scontrol", "uhold" if waiting else "requeuehold", job.id)
        if not waiting:
            self._run("scontrol", "uhold", job.id)  # or it could not be told from an administrator's hold

    def _job(
        self, job_id: str, state: str, reason: str, cpus: str, limit: str, submit: str, start: str, comment: str
    ) -> tuple[str, Job] | None:
        """The queue that a row's comment names, and its job. None if tidewatt must leave the job alone."""
        first, *words = comment.split() or [""]
        notes = {key: value for key, _, value in (word.partition("=") for word in words)}
        if first != _REASON or reason == "JobHeldAdmin" or not _JOB_ID.fullmatch(job_id):
            return None
        submitted, size = datetime.fromtimestamp(int(submit), UTC), marks.amount(cpus)
        return notes.get("queue", ""), Job(
            id=job_id,
            rps=size and size * self._rps_per_cpu,
            hours=_hours(limit),
            submitted=submitted,
            deadline=marks.deadline(notes.get("deadline"), submitted),
            admitted=state != "PENDING" or "held" not in reason.lower(),
            started=None if state == "PENDING" else datetime.fromtimestamp(int(start), UTC),
            interruptible=notes.get("interruptible") in ("", "true"),
        )


def _hours(limit: str) -> float | None:
    if not (match := _TIME_LIMIT.fullmatch(limit)):
        return None
    days, hours, minutes, seconds = (int(number or 0) for number in match.groups())
    return 24 * days + hours + minutes / 60 + seconds / 3600
