import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from support.receiver import SECRET, keyed_with_text, receiver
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


def standard(secret, body, headers):
    try:
        Webhook(secret).verify(body, dict(headers), json_parse=False)
    except WebhookVerificationError:
        return False
    return True


KEY = "dGlkZXdhdHQncyB0ZXN0IGtleSwgMzIgYnl0ZXMhIT8="


@pytest.mark.parametrize("refusal", [400, 401, 500])
@pytest.mark.parametrize(
    ("verify", "secret", "refused"),
    [
        (standard, f"whsec_{KEY}", 0),
        (standard, f"whsec_{KEY.rstrip('=')}", 0),
        (standard, KEY, 1),
        (keyed_with_text, KEY, 0),
        (keyed_with_text, "Łódź", 0),
        (keyed_with_text, "whsec_", 0),
        (keyed_with_text, f"whsec_{KEY}", 1),
    ],
)
def test_either_kind_of_receiver_accepts_after_one_refusal_at_most(
    plant, monkeypatch, verify, secret, refused, refusal
):
    monkeypatch.setenv("HOOK_SECRET", secret)
    plant.secret, plant.verify, plant.refusal = secret, verify, refusal
    battery = plant.build().battery
    for value in (1, 2):
        battery.set(value)
        assert battery.read() == value
    assert (len(plant.posts), plant.refused) == (2, refused)


def test_a_receiver_can_move_to_the_standard_library_under_a_running_agent(plant, monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", KEY)
    plant.secret = KEY
    battery = plant.build().battery
    battery.set(1)
    plant.status = 500
    with pytest.raises(DriverError, match="HTTP 500"):
        battery.set(2)
    assert plant.refused == 0
    plant.status, plant.verify = 200, standard
    battery.set(3)
    assert (battery.read(), plant.refused) == (3, 1)
