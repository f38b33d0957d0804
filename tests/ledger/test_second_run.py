"""The booked saving against the meter of a second run without tidewatt, on a plant whose power it was never told."""

from ledger.metered_site import RATE_RPS, agent_file, calibrated, telemetry_of
from ledger.second_run import Plant
from support.scenarios import wave
from tidewatt_agents.config import AgentConfig
from tidewatt_runtime.config import load_config

SERVERS = 30
CURVE_KW = [0.08, 0.16, 0.19, 0.21, 0.23, 0.25, 0.28, 0.31, 0.35, 0.40, 0.46]


def test_after_calibrating_in_shadow_the_saving_is_within_a_tenth_of_the_meters(tmp_path):
    plant = Plant(tmp_path, CURVE_KW, SERVERS, wave(0.3 * SERVERS * RATE_RPS, 0.6, 14, 1), wave(400, 0.3, 3, 2))
    telemetry = telemetry_of(plant.always_on(range(2)).moments, CURVE_KW, SERVERS)
    data_sheet = {"hardware": {"r1": {"rate_rps": RATE_RPS, "idle_kw": CURVE_KW[0], "peak_kw": CURVE_KW[-1]}}}
    with agent_file(tmp_path / "a", telemetry, SERVERS, fleet=data_sheet) as path:
        configs = load_config(AgentConfig, path), calibrated(path, 2)[1]
    day = range(2, 3)
    untouched_kg = plant.always_on(day).metered_kg
    runs = [plant.controlled(day, config) for config in configs]
    before, after = (run.booked.saving.saved_kg / (untouched_kg - run.metered_kg) for run in runs)
    assert abs(before - 1) > 0.1
    assert 0.9 < after < 1.03
