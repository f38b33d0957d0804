"""Against hand calculations."""

from math import exp

import numpy as np
import pytest

from tidewatt_models.fleet import (
    FleetSettings,
    Inventory,
    hardware_failure_probability,
    server_groups,
    software_failure_probability,
    wear_per_day,
)
from tidewatt_models.physics.reliability import hardware_survival, remaining_life_days


def test_life_is_five_years_at_half_load_and_halves_at_full():
    assert FleetSettings().life_days([0, 0.5, 1]).tolist() == [3652.5, 1826.25, 913.125]
    assert wear_per_day([0.5, 0.75, 1], FleetSettings()) == pytest.approx([1, 1.41421, 2], abs=1e-5)


def test_a_tenth_of_life_always_remains():
    assert remaining_life_days(1000, [300, 950, 4000]).tolist() == [700, 100, 100]


def test_weibull_survival():
    assert hardware_survival(100, 100, 2, 1000) == pytest.approx(exp(0.01 - 0.04))
    assert hardware_survival(0, 1000, 0.7, 1000) == pytest.approx(exp(-1))
    assert hardware_survival([0, 5000], 10, 1, 1000) == pytest.approx(exp(-0.01))  # shape 1 has no memory


def test_software_risk_is_flat_by_default_and_otherwise_grows_with_load():
    assert software_failure_probability([0.1, 0.9], FleetSettings()) == pytest.approx(0.01)
    # 0.99 exp(-0.19) = 0.81869, and at 0.5 the survival is capped at 1.
    chances = software_failure_probability([0.5, 0.6, 0.7], FleetSettings(software_lambda=1.9))
    assert chances == pytest.approx([0, 0.01, 0.18131], abs=1e-5)


@pytest.mark.parametrize("whole_day_wear", [False, True])
def test_drawn_failures_use_the_wear_of_one_step(whole_day_wear):
    settings = FleetSettings(base_life_days=1000, whole_day_wear=whole_day_wear)
    servers = Inventory(["a", "b"], ["m", "m"], [2000, 2000], [1000, 1000], [False, True], [0, 0])
    # At the scale the hazard is shape / scale a day; half an hour at full load wears 1/24 of a day.
    expected = pytest.approx(np.array([0.7, 1.3]) / 1000 / 24, rel=1e-4)
    for groups in (server_groups(servers, settings), {"a": "m-repair-2", "b": "m-replace-1"}):
        assert hardware_failure_probability(servers, groups, 1.0, settings, 30) == expected
