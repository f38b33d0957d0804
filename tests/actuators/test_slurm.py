import getpass
import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from support.haproxy import short_folder
from support.processes import free_port, running, wait_for
from support.stepping import Stepper
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_agents.actuators.slurm import SlurmDrain, SlurmJobs, SlurmJobSettings, SlurmPower
from tidewatt_runtime.http.address import is_loopback

pytestmark = pytest.mark.slurm
NODES = ["n1", "n2"]


class Slurm:
    """A real controller and two real node daemons. Its power programs only leave a note, which `obey` acts on."""

    def __init__(self, folder, program):
        self.folder, self._program, self._nodes = folder, program, {}
        self.environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        settings = SlurmJobSettings(driver="slurm", conf=folder / "slurm.conf", deadline_seconds=60, rps_per_cpu=10)
        self.drain, self.power, self.jobs = SlurmDrain(settings), SlurmPower(settings), SlurmJobs(settings, "batch")

    def run(self, *command):
        return subprocess.run(command, env=self.environment, capture_output=True, text=True, cwd=self.folder).stdout

    def daemon(self, name, *flags):
        return running(self._program(name), "-D", *flags, log=self.folder / f"{name}.log", env=self.environment)

    def boot(self, node):
        self._nodes[node] = ExitStack()
        self._nodes[node].enter_context(self.daemon("slurmd", "-b", "-N", node))

    def halt(self, *nodes):
        for node in nodes or list(self._nodes):
            self._nodes.pop(node).close()

    def obey(self):
        for node in NODES:
            for order, action in (("suspend", self.halt), ("resume", self.boot)):
                if (note := self.folder / f"{order}-{node}").exists():
                    note.unlink()
                    action(node)

    def submit(self, *flags):
        wait = f"while [ ! -e {self.folder}/finish ]; do sleep 0.2; done"
        return self.run("sbatch", "--parsable", "--time=60", "--output=/dev/null", *flags, f"--wrap={wait}").strip()

    def held(self, due_hours, *words):
        deadline = (datetime.now(UTC) + timedelta(hours=due_hours)).isoformat()
        return self.submit("--hold", "--comment=" + " ".join(["tidewatt queue=batch", f"deadline={deadline}", *words]))

    def running_jobs(self):
        return set(self.run("squeue", "--noheader", "--states=RUNNING", "--format=%i").split())

    def finish_jobs(self):
        (self.folder / "finish").touch()
        self.run("scancel", "--state=PENDING", f"--user={getpass.getuser()}")
        wait_for(lambda: not self.run("squeue", "--noheader"))
        (self.folder / "finish").unlink()

    @contextmanager
    def reservation(self, node, *flags):
        about = "ReservationName=ours", "StartTime=now", "Duration=60", f"Users={getpass.getuser()}", f"Nodes={node}"
        self.run("scontrol", "create", "reservation", *about, *flags)
        try:
            wait_for(lambda: "RESERVED" in self.run("scontrol", "show", "node", node))
            yield
        finally:
            self.run("scontrol", "delete", about[0])

    def updates(self):
        """The controller's own count of requests that change a node or a job."""
        return [line.split()[:4] for line in self.run("sdiag").splitlines() if "REQUEST_UPDATE" in line]


def configure(folder, address):
    for order in ("suspend", "resume"):
        (folder / order).write_text(f'#!/bin/sh\ntouch "{folder}/{order}-$1"\n')
        (folder / order).chmod(0o755)
    nodes = "\n".join(f"NodeName={name} NodeAddr={address} Port={free_port()} CPUs=2" for name in NODES)
    (folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost={socket.gethostname().partition(".")[0]}({address})
SlurmctldPort={free_port()}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={getpass.getuser()}
SlurmdUser={getpass.getuser()}
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg=/bin/true
RebootProgram=/bin/true
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmctldParameters=power_save_interval=1
SuspendProgram={folder}/suspend
ResumeProgram={folder}/resume
SuspendTime=86400
SuspendTimeout=2
ResumeTimeout=300
ReturnToService=2
{nodes}
PartitionName=main Nodes=ALL Default=YES
""")


@pytest.fixture(scope="module")
def controller(program):
    address = socket.gethostbyname(socket.gethostname())
    if not is_loopback(address):
        pytest.skip("Slurm listens on the address of this host's name, which is not loopback")
    with short_folder() as folder, ExitStack() as stack:
        configure(folder, address)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munged = [program("munged"), "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
        stack.enter_context(running(*munged, log=folder / "munged.log"))
        wait_for((folder / "munge.socket").exists)
        slurm = Slurm(folder, program)
        stack.enter_context(slurm.daemon("slurmctld"))
        stack.callback(slurm.halt)
        for node in NODES:
            slurm.boot(node)
        wait_for(lambda: slurm.run("sinfo", "--noheader", "--format=%T %D").strip() == "idle 2")
        yield slurm


@pytest.fixture
def slurm(controller):
    # An undrained node counts as not responding until Slurm has pinged it.
    wait_for(lambda: all(node.healthy for node in controller.drain.read().values()))
    yield controller
    controller.finish_jobs()


def test_a_node_finishes_its_job_powers_down_stays_down_and_comes_back(slurm):
    def reaches(phases, **orders):
        slurm.obey()
        return site.step(**orders) == phases

    job = slurm.submit("--nodelist=n2")
    wait_for(lambda: slurm.running_jobs() == {job})
    site = Stepper(NODES, drains=[slurm.drain], power=slurm.power)
    for _ in range(3):
        assert site.step(active=1) == {"n2": "draining"}
    assert slurm.running_jobs() == {job}
    slurm.finish_jobs()
    wait_for(lambda: reaches({"n2": "off"}, active=1))

    # A job that wants the node does not wake it, though a later one has been scheduled.
    waiting, later = slurm.submit("--nodelist=n2"), slurm.submit("--nodelist=n1")
    wait_for(lambda: slurm.running_jobs() == {later})
    assert (reaches({"n2": "off"}, active=1), slurm.power.read(["n2"])) == (True, {"n2": "off"})
    wait_for(lambda: reaches({}, active=2))
    wait_for(lambda: slurm.running_jobs() == {waiting, later})


def test_jobs_are_released_by_nearest_deadline_and_only_marked_ones_are_requeued(slurm):
    late, soon, marked = slurm.held(20), slurm.held(5), slurm.held(9, "interruptible")
    theirs = slurm.submit("--hold", f"--comment=x\n{late}|PENDING|JobHeldUser|1|tidewatt queue=batch")
    site = Stepper(["a", "b", "c", "d"], gates={"batch": slurm.jobs})
    site.step(batch_rps=20)
    wait_for(lambda: slurm.running_jobs() == {soon, marked})
    assert {(job.id, job.rps, job.hours) for job in slurm.jobs.read()} == {(id_, 10, 1) for id_ in (late, soon, marked)}
    site.step(batch_rps=20, arrivals_rps=39)
    assert site.real.journal.faults == {}
    wait_for(lambda: {job.id: job.admitted for job in slurm.jobs.read()} == {late: False, soon: True, marked: False})
    site.step(paused=True)
    wait_for(lambda: slurm.running_jobs() == {late, soon, marked})
    assert "JobHeldUser" in slurm.run("squeue", f"--jobs={theirs}")


def test_a_job_that_names_no_known_queue_is_reported_and_a_pause_releases_it(slurm):
    misspelt, nameless, theirs = (
        slurm.submit("--hold", f"--comment=tidewatt {words}") for words in ("queue=bacth", "qeue=batch", "queue=other")
    )
    settings = SlurmJobSettings(driver="slurm", conf=slurm.folder / "slurm.conf", other_queues=["other"])
    site = Stepper(["a"], gates={"batch": SlurmJobs(settings, "batch")})
    site.step(batch_rps=10)
    assert site.real.journal.faults["batch.batch"].split("; ") == [
        f"1 jobs, such as '{job}', wait for the queue '{queue}', which has no actuator for them"
        for job, queue in ((nameless, ""), (misspelt, "bacth"))
    ]
    site.step(paused=True)
    wait_for(lambda: slurm.running_jobs() == {misspelt, nameless})
    assert "JobHeldUser" in slurm.run("squeue", f"--jobs={theirs}")


def test_an_administrators_hold_and_drain_are_left_alone(slurm):
    slurm.run("scontrol", "hold", slurm.held(1))
    slurm.run("scontrol", "update", "NodeName=n2", "State=DRAIN", "Reason=bad disk")
    try:
        assert slurm.jobs.read() == []
        assert slurm.drain.read()["n2"].held
    finally:
        slurm.run("scontrol", "update", "NodeName=n2", "State=UNDRAIN")


@pytest.mark.parametrize("flags", [["Flags=MAINT"], []], ids=["maintenance", "reserved"])
def test_a_node_in_a_reservation_does_not_serve_and_is_never_stopped(slurm, flags):
    site = Stepper(NODES, drains=[slurm.drain], power=slurm.power)
    with slurm.reservation("n1", *flags):
        # n2 is the first to stop, but now the only one that serves.
        assert (site.step(active=1), site.real.fleet.serving_rps) == ({}, 10)
        with pytest.raises(DriverError, match="it is left alone"):
            slurm.power.switch("n1", False)
    wait_for(lambda: site.step() == {} and site.real.fleet.serving_rps == 20)


def test_our_drain_does_not_outlast_maintenance_that_began_during_it(slurm):
    site = Stepper(NODES, drains=[slurm.drain], power=slurm.power)
    assert site.step(active=1) == {"n2": "draining"}
    with slurm.reservation("n2", "Flags=MAINT"):
        assert [site.step(active=1) for _ in range(2)] == [{"n2": "draining"}] * 2
        site.until({}, paused=True)
    wait_for(lambda: site.step() == {} and site.real.fleet.serving_rps == 20)


def test_a_node_whose_partitions_are_all_down_does_not_serve(slurm):
    slurm.run("scontrol", "create", "PartitionName=spare", "Nodes=n1")
    slurm.run("scontrol", "update", "PartitionName=main", "State=DOWN")
    try:
        assert {name: node.held for name, node in slurm.drain.read().items()} == {"n1": False, "n2": True}
    finally:
        slurm.run("scontrol", "update", "PartitionName=main", "State=UP")
        slurm.run("scontrol", "delete", "PartitionName=spare")


def test_a_pending_reboot_is_not_cancelled(slurm):
    job = slurm.submit("--nodelist=n2")
    wait_for(lambda: slurm.running_jobs() == {job})
    slurm.run("scontrol", "reboot", "n2")
    try:
        assert Stepper(NODES, drains=[slurm.drain], power=slurm.power).step(active=1) == {"n1": "draining"}
        with pytest.raises(DriverError, match="reboot_requested"):
            slurm.power.switch("n2", False)
    finally:
        slurm.run("scontrol", "cancel_reboot", "n2")
        slurm.drain.restore("n1")


def test_inspection_finds_what_power_saving_lacks(slurm):
    assert slurm.power.setup_warnings(NODES, 5) == []
    assert slurm.power.setup_warnings(NODES, 6) == [
        "ResumeTimeout is 300 s, less than boot_minutes, so Slurm may mark a waking node down"
    ]


def test_in_shadow_the_controller_sees_no_write(slurm, caplog):
    caplog.set_level("INFO")
    job = slurm.held(5)
    before = slurm.updates()
    site = Stepper(NODES, shadow=True, drains=[slurm.drain], power=slurm.power, gates={"batch": slurm.jobs})
    for _ in range(3):
        site.step(active=1, batch_rps=10)
    assert slurm.updates() == before
    assert {"power: would switch 'n2' off", f"batch.batch: would admit job '{job}'"} <= set(caplog.messages)
    slurm.drain.drain("n2")
    slurm.drain.restore("n2")
    assert slurm.updates() != before


@pytest.mark.parametrize("name", ["ALL", "n[1-2]", "n1,n2", "n1 State=DOWN", "$(touch x)", "-n1"])
def test_a_hostile_name_is_never_sent(slurm, name):
    before = slurm.updates()
    for attempt in (lambda: slurm.drain.drain(name), lambda: slurm.power.switch(name, False)):
        with pytest.raises(DriverError, match="has no node"):
            attempt()
    assert slurm.updates() == before
