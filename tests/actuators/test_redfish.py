import os
import sys

import bcrypt
import httpx
import pytest

from live.harness import mock_server
from support.processes import free_port, running, wait_for
from support.stepping import Stepper
from tidewatt_agents.actuators.protocols import DriverError, Presence
from tidewatt_agents.actuators.redfish import RedfishPower, RedfishSettings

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
