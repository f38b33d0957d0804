import pytest

from support.receiver import SECRET, receiver
from support.stepping import Stepper
from tidewatt_agents.actuators.protocols import DriverError, Leg
from tidewatt_agents.actuators.settings import ActuatorSettings
from tidewatt_models.errors import InputError

HOSTILE = '../x?a=1"; rm -rf $(HOME) #'


@pytest.fixture
def plant(monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    with receiver(["web-1", HOSTILE]) as plant:
        for server in plant.state["servers"].values():
            server["busy"] = False
        hook = {"driver": "webhook", "url": plant.url, "secret": {"env": "HOOK_SECRET"}}
        table = {"routing": hook, "drain": [hook], "power": hook, "battery": hook, "batch": {"batch": hook}}
        plant.build = lambda: ActuatorSettings.parse(table, "test").build("east")
        yield plant


def test_each_order_is_signed_and_read_back(plant):
    drivers = plant.build()
    drivers.battery.set(-120.5)
    assert plant.posts == [{"site": "east", "role": "battery", "action": "set", "value": -120.5, "valid_seconds": 300}]
    assert drivers.battery.read() == -120.5
    drivers.gates["batch"].restore()
    assert plant.posts[-1] == {"site": "east", "role": "batch", "queue": "batch", "action": "restore"}
    drivers.router.route({"west": 0.25})
    assert drivers.router.read() == {"west": Leg(0.25, True)}


def test_a_hostile_name_stays_text_all_the_way_down_and_up(plant):
    drivers = plant.build()
    site = Stepper(["web-1", HOSTILE], drains=drivers.drains, power=drivers.power)
    site.until({HOSTILE: "off"}, active=1)
    site.until({}, active=2)
    assert [(post["action"], post["server"]) for post in plant.posts] == [
        (action, HOSTILE) for action in ("drain", "off", "on", "restore")
    ]


def test_a_server_stops_only_if_the_receiver_says_that_it_is_not_busy(plant):
    del plant.state["servers"][HOSTILE]["busy"]
    drivers = plant.build()
    site = Stepper(["web-1", HOSTILE], drains=drivers.drains, power=drivers.power)
    assert [site.step(active=1) for _ in range(3)] == [{HOSTILE: "draining"}] * 3


def test_an_answer_without_legs_does_not_read_as_no_traffic(plant):
    del plant.state["legs"]
    with pytest.raises(DriverError, match="has no 'legs'"):
        plant.build().router.read()


def test_in_shadow_the_receiver_sees_no_post(plant):
    built = plant.build()
    drivers = {name: getattr(built, name) for name in ("router", "gates", "drains", "power", "battery")}
    site = Stepper(["web-1", HOSTILE], shadow=True, **drivers)
    for _ in range(3):
        site.step(active=1, batch_rps=5)
    assert (plant.posts, site.off_in_shadow()) == ([], {HOSTILE})


def test_a_wrong_secret_and_a_wrong_answer_are_errors_that_hold_no_secret(plant, monkeypatch):
    plant.state["value"] = "NaN"
    with pytest.raises(InputError, match="the receiver's state: value"):
        plant.build().battery.read()
    monkeypatch.setenv("HOOK_SECRET", "another")
    with pytest.raises(DriverError, match=r"^the receiver: HTTP 401; check the credentials and what they allow$"):
        plant.build().battery.set(1)


@pytest.mark.parametrize("share", [-0.1, 1.5, float("nan")])
def test_an_impossible_share_is_refused(plant, share):
    plant.state["legs"]["west"]["share"] = share
    with pytest.raises(InputError, match="share"):
        plant.build().router.read()
