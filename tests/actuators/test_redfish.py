import json
import os
import sys

import bcrypt
import httpx
import pytest

from live.harness import NOON, SERVERS, mock_server, site_config
from support.processes import free_port, running, wait_for
from support.stepping import Stepper
from tidewatt.onboarding.check_actuators import actuator_findings
from tidewatt_agents.actuators.protocols import DriverError, Presence
from tidewatt_agents.actuators.redfish import RedfishPower, RedfishSettings
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_runtime.clock import ManualClock

pytestmark = pytest.mark.redfish
SYSTEMS = {"web-1": "11111111-1111-1111-1111-111111111111", "web-2": "22222222-2222-2222-2222-222222222222"}


@pytest.fixture(autouse=True)
def _password(monkeypatch):
    monkeypatch.setenv("BMC_PASSWORD", "calvin")


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("sushy"), free_port()
    systems = [{"uuid": uuid, "name": name, "power_state": "On", "nics": []} for name, uuid in SYSTEMS.items()]
    (folder / "users").write_text(f"root:{bcrypt.hashpw(b'calvin', bcrypt.gensalt(4)).decode()}\n")
    settings = {"FAKE_SYSTEMS": systems, "AUTH_FILE": str(folder / "users"), "STATE_DIR": str(folder)}
    (folder / "conf").write_text("".join(f"SUSHY_EMULATOR_{key} = {value!r}\n" for key, value in settings.items()))
    command = [sys.executable, "-m", "sushy_tools.emulator.main", "--fake", "--config", folder / "conf"]
    environment = os.environ | {"SUSHY_EMULATOR_CONFIG": str(folder / "conf")}
    with running(*command, "--interface", "127.0.0.1", "--port", port, log=folder / "log", env=environment):
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{port}/redfish/v1/").is_success)
        yield f"http://127.0.0.1:{port}", folder / "log"


def power(url, **more):
    return RedfishPower(
        RedfishSettings(driver="redfish", url=url, username="root", password={"env": "BMC_PASSWORD"}, **more)
    )


def by_uuid(url):
    return power(None, urls={name: f"{url}/redfish/v1/Systems/{uuid}" for name, uuid in SYSTEMS.items()})


class Pool:
    """A load balancer whose health checks follow the power."""

    def __init__(self, power):
        self.power, self.closed = power, set()

    def read(self):
        return {
            name: Presence(name not in self.closed, state == "on") for name, state in self.power.read(SYSTEMS).items()
        }

    def drain(self, server):
        self.closed.add(server)

    def restore(self, server):
        self.closed.discard(server)


def test_a_server_shuts_down_and_starts_with_one_command_each_and_none_in_shadow(emulator):
    url, log = emulator
    driver = by_uuid(url)
    shadow = Stepper(list(SYSTEMS), shadow=True, drains=[Pool(driver)], power=driver)
    for _ in range(3):
        shadow.step(active=1)
    assert (shadow.off_in_shadow(), log.read_text().count("POST")) == ({"web-2"}, 0)

    site = Stepper(list(SYSTEMS), drains=[Pool(driver)], power=driver)
    site.until({"web-2": "off"}, active=1)
    assert driver.read(SYSTEMS) == {"web-1": "on", "web-2": "off"}
    site.until({}, active=2)
    assert driver.read(SYSTEMS) == {"web-1": "on", "web-2": "on"}
    assert log.read_text().count("POST") == 2


def test_mistakes_are_named_without_the_password(emulator, monkeypatch):
    url, _ = emulator
    with pytest.raises(DriverError, match="has 2 systems; give the URL of one"):
        power(None, urls={"web-1": url}).switch("web-1", False)
    monkeypatch.setenv("BMC_PASSWORD", "wrong")
    with pytest.raises(
        DriverError, match=r"^web-1: its controller: HTTP 401; check the credentials and what they allow$"
    ):
        by_uuid(url).read(["web-1"])


@pytest.mark.parametrize("name", [f"x/../{SYSTEMS['web-1']}", f"{SYSTEMS['web-1']}?", f"{SYSTEMS['web-1']}#", ".."])
def test_a_hostile_name_reaches_no_other_system(emulator, name):
    url, log = emulator
    driver, posts = power(url + "/redfish/v1/Systems/{name}"), log.read_text().count("POST")
    assert driver.read([SYSTEMS["web-1"]]) == {SYSTEMS["web-1"]: "on"}
    with pytest.raises(DriverError):
        driver.switch(name, False)
    assert log.read_text().count("POST") == posts


@pytest.mark.parametrize("name", ["1/", "1#", "x@127.0.0.1", "1:80", "1?"])
def test_a_hostile_name_does_not_stand_in_a_host(emulator, name):
    with pytest.raises(DriverError, match="its name cannot stand in url"):
        power(emulator[0].replace("127.0.0.1", "127.0.0.{name}")).switch(name, False)


def test_one_controllers_nonsense_does_not_hide_the_others():
    with mock_server(lambda request: {"PowerState": "Off" if request.path == "/good" else {}}) as bmc:
        assert power(bmc.url + "/{name}").read(["good", "odd"]) == {"good": "off"}


def test_it_never_forces_a_server_off_nor_follows_a_link_to_another_host():
    reset = {"target": "/reset", "@Redfish.ActionInfo": "/info"}
    pages = {
        "/redfish/v1/Systems": {"Members": [{"@odata.id": "/system"}]},
        "/system": {"PowerState": "PoweringOn", "Actions": {"#ComputerSystem.Reset": reset}},
        "/info": {"Parameters": [{"Name": "ResetType", "AllowableValues": ["On", "ForceOff"]}]},
    }
    with mock_server(lambda request: pages[request.path]) as bmc, mock_server(lambda _: {}) as other:
        driver = power(None, urls={"a": bmc.url})
        assert driver.read(["a", "unlisted"]) == {"a": "changing"}
        with pytest.raises(DriverError, match="does not offer GracefulShutdown"):
            driver.switch("a", False)
        reset["target"] = f"{other.url}/reset"
        with pytest.raises(DriverError, match="links to another host"):
            driver.switch("a", True)


ILO_4 = ["On", "ForceOff", "ForceRestart", "Nmi", "PushPowerButton"]
ILO_5 = [*ILO_4, "GracefulShutdown"]


class Ilo:
    """HPE's controller: it wants a slash after each path, and has an `error` object in a reply of success."""

    def __init__(self, reset_types, redirect=308):
        self.reset_types, self.redirect, self.state, self.resets = reset_types, redirect, "On", []

    def __call__(self, request):
        if "Authorization" not in request.headers:
            return 401, {}
        if not request.path.endswith("/"):
            return self.redirect, None, {"Location": f"{request.path}/"}
        if request.method == "POST":
            self.resets.append(json.loads(request.body)["ResetType"])
            before, self.state = self.state, "On" if self.resets[-1] == "On" else "Off"
            status, name = (400, "InvalidOperationForSystemState") if before == self.state else (200, "Success")
            return status, {"error": {"@Message.ExtendedInfo": [{"MessageId": name}]}}
        if request.path == "/redfish/v1/Systems/":
            return {"Members": [{"@odata.id": "/redfish/v1/Systems/1"}]}
        reset = {"target": f"{request.path}Actions/Reset", "ResetType@Redfish.AllowableValues": self.reset_types}
        return {"PowerState": self.state, "Actions": {"#ComputerSystem.Reset": reset}}


@pytest.mark.parametrize(("path", "redirect"), [("", 308), ("/redfish/v1/", 301), ("/redfish/v1/Systems/1/", 307)])
def test_redirects_are_followed_with_the_command_and_a_repeat_does_no_harm(path, redirect):
    with mock_server(ilo := Ilo(ILO_5, redirect)) as bmc:
        driver = power(None, urls={"a": bmc.url + path})
        for on, state in ((False, "off"), (False, "off"), (True, "on")):
            driver.switch("a", on)
            assert driver.read(["a"]) == {"a": state}
    assert ilo.resets == ["GracefulShutdown", "On"]


def test_a_redirect_takes_the_password_to_no_other_host_and_does_not_loop():
    with mock_server(lambda _: {}) as other, mock_server(lambda _: (308, None, {"Location": other.url})) as bmc:
        driver = power(None, urls={"a": bmc.url})
        with pytest.raises(DriverError, match="links to another host"):
            driver.read(["a"])
        bmc.answer = lambda request: (308, None, {"Location": bmc.url + request.path})
        with pytest.raises(DriverError, match="redirects more than 3 times"):
            driver.read(["a"])
    assert other.requests == []


def test_a_server_that_could_not_be_started_is_not_shut_down():
    with mock_server(ilo := Ilo(["GracefulShutdown"])) as bmc, pytest.raises(DriverError, match="does not offer On"):
        power(None, urls={"a": bmc.url}).switch("a", False)
    assert ilo.resets == []


@pytest.mark.parametrize(("last", "lacking"), [(ILO_5, None), (ILO_4, "GracefulShutdown"), (ILO_5[1:], "On")])
def test_check_fails_on_a_controller_that_cannot_stop_or_start_its_server(tmp_path, last, lacking):
    odd = Ilo(last)
    with mock_server(lambda request: (odd if "web9" in request.path else Ilo(ILO_5))(request)) as bmc:
        redfish = {"driver": "redfish", "url": bmc.url + "/{name}", "username": "root"}
        actuators = {"power": redfish | {"password": {"env": "BMC_PASSWORD"}}}
        actuators["drain"] = [{"driver": "haproxy", "sockets": [str(tmp_path / "none")], "backend": "pool"}]
        rows = (f"{name},r1,100,50,yes" for name in SERVERS)
        (tmp_path / "inventory.csv").write_text(
            "\n".join(["name,model,calendar_age_days,operating_age_days,saving", *rows])
        )
        config = site_config(tmp_path, bmc.url, NOON, actuators=actuators, control={"opt_in": {"saving": ["yes"]}})
        fleet = LiveSource(config.live(), config.state_dir, ManualClock(NOON)).fleet
        [found] = (one for one in actuator_findings(config, fleet) if one.subject == "power")
    assert (found.status, odd.resets) == ("fail" if lacking else "ok", [])
    if lacking:
        assert f"1 of the {len(SERVERS)} servers asked cannot be switched, such as 'web9'" in found.text
        assert f"does not offer {lacking};" in found.text
