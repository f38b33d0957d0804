import numpy as np
import pandas as pd
import pytest

from support.scenarios import inputs_of, site, write_scenario
from tidewatt_simulation.backtest.run import run_backtest
from tidewatt_simulation.world import World


@pytest.mark.parametrize(
    ("true_rate_share", "error_share", "latency_ms"),
    [(1.0, 0.0, 1000 / (20 - 16)), (0.5, 300 / 800, 1000 / (10 - 9.9))],
)
def test_the_plant_gives_errors_and_latency(tmp_path, true_rate_share, error_share, latency_ms):
    world = World(inputs_of(tmp_path, [site("a", true_rate_share=true_rate_share)]))
    world.sites["a"].servers.run_only(np.arange(500) < 50)  # for 800 requests/s
    world.tick()
    load = world.telemetry["a"].load()
    assert (load.error_share, load.latency_ms) == pytest.approx((error_share, latency_ms))


@pytest.mark.parametrize(("landed_rps", "error_share"), [(2e-12, 0.0), (0.5, 1.0)])
def test_rounding_that_is_left_at_a_site_without_servers_is_no_error(tmp_path, landed_rps, error_share):
    world = World(inputs_of(tmp_path, [site("a")]))
    world.sites["a"].servers.run_only(np.zeros(500, dtype=bool))
    world.sites["a"].run(landed_rps)
    assert world.telemetry["a"].load().error_share == error_share


@pytest.mark.usefixtures("warm_workers")
def test_servers_that_are_slower_than_calibrated_drop_requests_only_until_the_guard_has_learned_it(tmp_path):
    path = write_scenario(tmp_path, [site("a", true_rate_share=0.4)], days=1)
    summary = run_backtest(path, tmp_path / "out", ["tidewatt"], workers=1, ticks=True)
    ticks = pd.read_csv(tmp_path / "out" / "ticks.csv")
    dropping = ticks.interactive_rps > 1.01 * 8 * ticks.serving_servers
    assert dropping.any()
    assert not dropping[len(ticks) // 3 :].any()
    assert ticks.serving_servers.iloc[-1] < 200  # 100 are needed, of 500
    [note] = [note for note in summary.notes if "guard" in note]
    assert note.startswith("Under tidewatt, the guard of a tripped 2 times.")
    assert "of the calibrated rate" in note
