"""A drain's answer as columns."""

from itertools import product

from tidewatt_agents.actuators.presences import Presences
from tidewatt_agents.actuators.protocols import Presence
from tidewatt_agents.servers import ServerIndex


def test_every_combination_of_flags_survives_as_columns():
    answer = {f"web{number}": Presence(*flags) for number, flags in enumerate(product([False, True], repeat=5))}
    columns = Presences.of(answer | {"unlisted": Presence(True, True)}, ServerIndex(["absent", *reversed(answer)]))
    assert dict(columns) == answer
    assert columns.known.tolist() == [False] + [True] * 32


def test_a_plugin_may_give_counts_for_flags():
    columns = Presences.of({"web1": Presence(open=0, healthy=1, busy=3, held=None)}, ServerIndex(["web1"]))
    assert columns["web1"] == Presence(open=False, healthy=True, busy=True)
