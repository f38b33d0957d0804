import os
import signal
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest

from live.harness import NOON, SERVERS, site_config
from support.processes import running, wait_for
from support.stepping import Stepper
from tidewatt.onboarding.check_actuators import actuator_findings
from tidewatt_agents.actuators import ipmi
from tidewatt_agents.actuators.ipmi import IpmiPower, IpmiSettings
from tidewatt_agents.actuators.protocols import DriverError, Presence
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_models.errors import InputError
from tidewatt_runtime.clock import ManualClock

pytestmark = pytest.mark.ipmi
PASSWORD = "-s3cr3t;$X&*"
LOGIN = {"driver": "ipmi", "username": "tidewatt", "password": {"env": "BMC_PASSWORD"}, "cipher_suite": 3}
# The simulator runs this for each chassis command: `get power`, `set power 1`, `set shutdown 1` and so on.
CHASSIS = """#!/bin/sh
cd "$(dirname "$0")"
[ "$1" = get ] && echo "power:$(cat power)" && exit
echo "$2 $3" >> commands
[ -e broken ] && exit 1
[ "$2" = power ] && echo "$3" > power
[ "$2" = shutdown ] && [ ! -e stubborn ] && echo 0 > power
exit 0
"""


@pytest.fixture(autouse=True)
def _password(monkeypatch, program):
    program("ipmitool")
    monkeypatch.setenv("BMC_PASSWORD", PASSWORD)


@contextmanager
def silent_controller():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        yield listener, f"127.0.0.1:{listener.getsockname()[1]}"


class Controller:
    def __init__(self, folder, address):
        self.folder, self.address = folder, address

    @property
    def commands(self):
        return (self.folder / "commands").read_text().splitlines()


@pytest.fixture
def controller(program, tmp_path):
    """Starts a simulated controller whose server is on."""

    def start(name, password=PASSWORD):
        (folder := tmp_path / name).mkdir()
        with silent_controller() as (_, address):
            pass
        files = {
            "chassis": CHASSIS,
            "power": "1",
            "commands": "",
            "lan.conf": f'name "bmc"\nset_working_mc 0x20\nstartlan 1\naddr {address.replace(":", " ")}\n'
            f"priv_limit admin\nguid {'a' * 32}\nendlan\n"
            f'chassis_control "{folder}/chassis"\nuser 2 true "tidewatt" "{password}" operator 10\n',
            "start": "mc_setbmc 0x20\nmc_add 0x20 0 no-device-sdrs 0x23 9 8 0x9f 0x1291 0xf02\nmc_enable 0x20\n",
        }
        for file, text in files.items():
            (folder / file).write_text(text)
        (folder / "chassis").chmod(0o700)
        command = [program("ipmi_sim"), "-n", "-c", folder / "lan.conf", "-f", folder / "start", "-s", folder]
        process = stack.enter_context(running(*command, log=folder / "log"))
        wait_for(lambda: process.poll() is not None or psutil.Process(process.pid).net_connections("udp"))
        assert process.poll() is None, (folder / "log").read_text()
        return Controller(folder, address)

    with ExitStack() as stack:
        yield start


def power(addresses=None, **more):
    return IpmiPower(IpmiSettings(**LOGIN | {"addresses": addresses or {}} | more))


def ipmitools():
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):
            found += [child] * (child.name() == "ipmitool")
    return found


class Pool:
    """A load balancer whose health checks follow the power."""

    def __init__(self, controllers):
        self.controllers, self.closed = controllers, set()

    def read(self):
        on = {name: "1" in (one.folder / "power").read_text() for name, one in self.controllers.items()}
        return {name: Presence(name not in self.closed, on[name]) for name in on}

    def drain(self, server):
        self.closed.add(server)

    def restore(self, server):
        self.closed.discard(server)


def site_of(controllers, **options):
    driver = power({name: one.address for name, one in controllers.items()})
    return Stepper(list(controllers), drains=[Pool(controllers)], power=driver, **options)


def test_servers_shut_down_gracefully_and_start_with_one_command_each_and_none_in_shadow(controller):
    bmcs = {name: controller(name) for name in ("web-1", "web-2", "web-3")}
    shadow = site_of(bmcs, shadow=True)
    for _ in range(3):
        shadow.step(active=1)
    assert (shadow.off_in_shadow(), [one.commands for one in bmcs.values()]) == ({"web-2", "web-3"}, [[], [], []])

    site = site_of(bmcs)
    site.until({"web-2": "off", "web-3": "off"}, active=1)
    site.until({}, active=3)
    assert [one.commands for one in bmcs.values()] == [[], ["shutdown 1", "power 1"], ["shutdown 1", "power 1"]]


def test_one_controllers_refusal_is_reported_and_the_others_are_switched(controller):
    bmcs = {name: controller(name) for name in ("web-1", "web-2", "web-3")}
    (bmcs["web-2"].folder / "broken").touch()
    site = site_of(bmcs)
    site.until({"web-2": "stopping", "web-3": "off"}, active=1)
    fault = site.real.journal.faults["power"]
    assert fault.startswith("cannot switch 'web-2' off: ipmitool: Set Chassis Power Control to Soft failed")
    assert site.real.journal.actions["power", "done"] == 1


def test_a_repeat_sends_nothing_and_a_server_that_stays_on_is_not_forced(controller):
    bmc = controller("a")
    driver = power({"a": bmc.address})
    driver.switch("a", True)
    (bmc.folder / "stubborn").touch()
    driver.switch("a", False)
    assert driver.read(["a"]) == {"a": "on"}
    (bmc.folder / "stubborn").unlink()
    driver.switch("a", False)
    driver.switch("a", False)
    assert (driver.read(["a"]), bmc.commands) == ({"a": "off"}, ["shutdown 1", "shutdown 1"])


def test_the_password_is_in_no_command_line_and_an_interruption_leaves_no_child(monkeypatch):
    monkeypatch.setenv("OTHER_SECRET", "of the agent")
    seen = []

    def look():
        listener.recv(1024)
        seen.extend((one.cmdline(), one.environ()) for one in ipmitools())
        os.kill(os.getpid(), signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with silent_controller() as (listener, address):
        threading.Thread(target=look).start()
        with pytest.raises(KeyboardInterrupt):
            power({"a": address}).read(["a"])
    signal.signal(signal.SIGUSR1, before)
    [(command_line, environment)] = seen
    assert command_line[-3:] == ["chassis", "power", "status"]
    assert "s3cr3t" not in " ".join(command_line)
    assert environment == {"PATH": os.environ["PATH"], "IPMITOOL_PASSWORD": PASSWORD}
    assert ipmitools() == []


@pytest.mark.parametrize(
    ("password", "change", "cause"),
    [
        ("other", {}, "its controller refuses the password"),
        (PASSWORD, {"username": "-V"}, "its controller does not know the username"),
        (PASSWORD, {"cipher_suite": 17}, "its controller refuses the session; check cipher_suite and privilege"),
    ],
)
def test_a_refused_login_is_explained_without_the_password(controller, caplog, password, change, cause):
    caplog.set_level("DEBUG")
    bmc = controller("a", password)
    site = Stepper(["web", "a"], drains=[Pool({"web": bmc, "a": bmc})], power=power({"a": bmc.address}, **change))
    for _ in range(3):
        assert site.step(active=1) == {"a": "draining"}
    assert site.real.journal.faults["power"].startswith(f"cannot be read: a: {cause}; ")
    assert cause in caplog.text
    assert "s3cr3t" not in caplog.text + str(site.real.journal.faults)


def test_silent_controllers_are_asked_together_and_killed_at_the_deadline(controller):
    most = []

    def count():
        for listener, _ in silent.values():
            listener.recv(1024)
        most.append(len(ipmitools()))

    with ExitStack() as stack:
        silent = {f"s{number}": stack.enter_context(silent_controller()) for number in range(4)}
        addresses = {name: address for name, (_, address) in silent.items()} | {"z": controller("z").address}
        (counter := threading.Thread(target=count)).start()
        assert power(addresses, deadline_seconds=3).read(addresses) == {"z": "on"}
        counter.join()
    assert (most[0] >= 4, ipmitools()) == (True, [])


def test_a_round_is_limited_and_those_that_it_missed_come_first_in_the_next(controller, monkeypatch):
    monkeypatch.setattr(ipmi, "_AT_ONCE", 1)
    monkeypatch.setattr(ipmi, "_ROUND_SECONDS", 1.5)
    with silent_controller() as (_, address):
        driver = power({"a": address, "b": controller("b").address}, deadline_seconds=2)
        with pytest.raises(DriverError, match=r"^a: ipmitool gave no answer within 2 s$"):
            driver.read(["a", "b"])
        assert driver.read(["a", "b"]) == {"b": "on"}


@pytest.mark.parametrize("name", ["-V", "1 -V", "1:623", "1;true", "$(true)", "1\n", "", "１"])  # noqa: RUF001
def test_a_name_that_is_no_host_name_starts_no_program(name, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(DriverError, match="its name cannot stand in address"):
        power(address="{name}").switch(name, False)


def test_a_name_stands_in_the_address_unless_that_is_another_servers_controller(controller):
    bmc = controller("a")
    template = bmc.address.replace("127.0.0.1", "127.0.0.{name}")
    assert power(address=template).read(["1"]) == {"1": "on"}
    with pytest.raises(DriverError, match="addresses gives its controller to 'a'"):
        power({"a": bmc.address}, address=template).switch("1", False)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, "give address or addresses"),
        ({"address": "localhost"}, "should hold {name}"),
        ({"address": "https://{name}"}, "should be a host"),
        ({"addresses": {"a": "-V"}}, "should be a host"),
        ({"addresses": {"a": "[::1]:70000"}}, "should be a host"),
        ({"addresses": {"a": "localhost", "b": "LOCALHOST:623"}}, "'a' and 'b' the same controller"),
        ({"address": "{name}", "username": "é" * 9}, "at most 16 bytes"),
        ({"address": "{name}", "cipher_suite": 0}, "3 or 17"),
        ({"address": "{name}", "password": {"env": "LONG"}}, "password: IPMI allows at most 20 bytes$"),
    ],
)
def test_settings_that_cannot_work_are_refused(change, cause, monkeypatch):
    monkeypatch.setenv("LONG", "x" * 21)
    with pytest.raises((ValueError, InputError), match=cause):
        power(**change)


def checked(folder, addresses, **more):
    actuators = {"power": LOGIN | {"addresses": addresses} | more}
    actuators["drain"] = [{"driver": "haproxy", "sockets": [str(folder / "none")], "backend": "pool"}]
    rows = (f"{name},r1,100,50,{'yes' if name in addresses else 'no'}" for name in SERVERS)
    (folder / "inventory.csv").write_text("\n".join(["name,model,calendar_age_days,operating_age_days,saving", *rows]))
    tables = {"actuators": actuators, "control": {"opt_in": {"saving": ["yes"]}}}
    config = site_config(folder, "http://127.0.0.1:1", NOON, **tables)
    fleet = LiveSource(config.live(), config.state_dir, ManualClock(NOON)).fleet
    [found] = (one for one in actuator_findings(config, fleet) if one.subject == "power")
    return found.status, found.text.removeprefix("in shadow; ")


def test_check_logs_in_to_each_controller_and_switches_none(controller, tmp_path, monkeypatch):
    good, odd = controller("good"), controller("odd", "other")
    assert checked(tmp_path, {"web1": good.address}) == ("ok", "the first 1 servers answer")
    assert checked(tmp_path, {"web1": good.address, "web2": odd.address}) == (
        "fail",
        "1 of the 2 servers asked cannot be switched, such as 'web2': its controller refuses the password",
    )
    monkeypatch.setenv("PATH", str(tmp_path))
    status, text = checked(tmp_path, {"web1": good.address})
    assert (status, text.endswith("the agent needs the package ipmitool")) == ("fail", True)
    assert good.commands == odd.commands == []


def test_check_warns_of_a_silent_controller_and_of_one_that_lists_no_cipher_suites(controller):
    with silent_controller() as (_, address):
        driver = power({"a": controller("a").address, "b": address}, cipher_suite=None, deadline_seconds=30)
        silent, slow = driver.setup_warnings(["a", "b"], 10)
    assert silent.endswith("such as 'b': its controller does not answer; check that IPMI over LAN is on")
    assert slow.startswith("1 controllers, such as that of 'a', do not list their cipher suites")
