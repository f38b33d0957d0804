"""`calibrate` and `check` on histories whose true power is known: a meter reads 1 kW + 1.25 x twenty servers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.metered_site import PUE, RATE_RPS, Moment, agent_file, calibrated, server_kw, telemetry_of
from tidewatt.onboarding.calibration.curve import fit_curve
from tidewatt.onboarding.calibration.overhead import fit_overhead
from tidewatt.onboarding.check import check
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import FleetSettings

SERVERS, BASE_KW, DAYS = 20, 1.0, 4
CURVE_KW = [0.08, 0.16, 0.19, 0.21, 0.23, 0.25, 0.28, 0.31, 0.35, 0.40, 0.46]
TIMES = np.arange(DAYS * 288) / 288
LOAD = 0.35 + 0.25 * np.sin(2 * np.pi * TIMES)  # of the whole fleet's rate
RATED = {"hardware": {"r1": {"rate_rps": RATE_RPS}}}


def history(load=LOAD, running=SERVERS):
    running = np.broadcast_to(running, load.shape).astype(int)
    meter_kw = BASE_KW + PUE * running * server_kw(CURVE_KW, load * SERVERS / running)
    moments = [Moment(*one) for one in zip(load * SERVERS * RATE_RPS, running, running, meter_kw, strict=True)]
    return telemetry_of(moments, CURVE_KW, SERVERS)


def power_model(path):
    (found,) = (found for found in check([path])["site a"] if found.subject == "power model")
    return found


def saving_kw(config):
    """Of going from twenty servers at 0.3 of their rate to ten at 0.6. The truth is 1.25 x (4.2 - 2.8)."""
    hardware = config.fleet.hardware_of("r1")
    spread_kw, packed_kw = server_kw(hardware.power_curve_kw or [hardware.idle_kw, hardware.peak_kw], [0.3, 0.6])
    return config.site.pue * (20 * spread_kw - 10 * packed_kw)


def test_calibrate_finds_the_overhead_and_the_curve_and_check_then_agrees_with_the_meter(tmp_path):
    with agent_file(tmp_path / "a", history(), SERVERS, site={"overhead": "peak"}) as path:
        before = power_model(path)
        calibration, config = calibrated(path, DAYS)
        after = power_model(path)
    assert (before.status, after.status) == ("warn", "ok")
    assert "run tidewatt calibrate" in before.text
    assert (calibration.overhead.told_apart, calibration.complete, config.site.overhead) == (True, True, "it")
    assert (config.site.pue, config.site.base_load_kw) == (
        pytest.approx(PUE, abs=0.03),
        pytest.approx(BASE_KW, abs=0.15),
    )
    assert 0.95 * 1.75 < saving_kw(config) < 1.01 * 1.75
    assert dict(config.site.power_model.metered) == pytest.approx(
        {"most_kw": 8.0, "most_servers": 20, "least_utilization": 0.1}, rel=0.03
    )


def test_check_gives_the_models_error_as_worked_out_by_hand(tmp_path):
    """The meter reads 1 + 1.25 x 20 x 0.21 = 6.25 kW, and the model says 1.5 x 20 x (0.1 + 0.3 x 0.5) = 7.5."""
    telemetry = history(np.full(len(TIMES), 0.3))
    telemetry.values["power_kw"] = 6.25
    with agent_file(
        tmp_path / "a", telemetry, SERVERS, fleet={"hardware": {"r1": {"rate_rps": 100, "peak_kw": 0.6}}}
    ) as path:
        assert power_model(path).text.startswith("20.0% above the meter over 24 steps")


def test_a_meter_made_of_grid_and_pv_serves_too_and_a_glitch_bends_nothing(tmp_path):
    telemetry = history()
    power_kw = telemetry.values["power_kw"]
    telemetry.values |= {"pv_kw": 2, "grid_kw": lambda time: 4_294_967 if time.hour == 3 else power_kw(time) - 2}
    queries = ("server_utilization", "server_power_kw", "grid_kw", "pv_kw")
    with agent_file(tmp_path / "a", telemetry, SERVERS, queries, pv={"provider": "history", "capacity_kw": 5}) as path:
        _, config = calibrated(path, DAYS)
    assert (config.site.pue, config.site.base_load_kw) == (
        pytest.approx(PUE, abs=0.04),
        pytest.approx(BASE_KW, abs=0.2),
    )


@pytest.mark.parametrize(("given_kw", "idle_kw"), [({"idle_kw": 0.08}, 0.08), ({}, 0.03)])
def test_a_meter_alone_cannot_show_what_a_server_that_never_stopped_would_spare(tmp_path, given_kw, idle_kw):
    fleet = {"hardware": {"r1": {"rate_rps": RATE_RPS} | given_kw}}
    with agent_file(tmp_path / "a", history(), SERVERS, ["power_kw"], fleet=fleet) as path:
        calibration, config = calibrated(path, DAYS)
        assert "cannot tell fixed overhead" in path.read_text()
    assert (calibration.overhead.told_apart, calibration.complete, config.site.pue) == (False, False, 1)
    assert saving_kw(config) == pytest.approx(10 * idle_kw, rel=0.1)


def test_a_meter_alone_shows_it_once_servers_have_stopped(tmp_path):
    running = np.where(TIMES < DAYS / 2, SERVERS, np.ceil(LOAD * SERVERS / 0.6))
    with agent_file(tmp_path / "a", history(running=running), SERVERS, ["power_kw"], fleet=RATED) as path:
        calibration, config = calibrated(path, DAYS)
    assert calibration.overhead.told_apart
    assert 0.9 * 1.75 < saving_kw(config) < 1.02 * 1.75


def test_a_steady_site_is_told_that_its_overhead_counts_as_fixed(tmp_path):
    """The servers draw 20 x 0.21 kW, and the meter reads 6.25."""
    with agent_file(tmp_path / "a", history(np.full(len(TIMES), 0.3)), SERVERS) as path:
        _, config = calibrated(path, DAYS)
        assert "cannot tell fixed overhead" in path.read_text()
    assert (config.site.pue, config.site.base_load_kw) == (1, pytest.approx(2.05, rel=0.01))


def test_a_meter_alone_is_not_fitted_to_a_rate_that_the_load_disproves(tmp_path):
    with agent_file(tmp_path / "a", history(), SERVERS, ["power_kw"]) as path:
        calibration, config = calibrated(path, DAYS)
    assert ("give the true rate" in calibration.overhead.fault, config.site.calibration) == (True, None)


def test_a_meter_that_fails_costs_only_the_overhead(tmp_path):
    telemetry = history()
    telemetry.values["power_kw"] = [({"hall": "1"}, 3), ({"hall": "2"}, 4)]
    with agent_file(tmp_path / "a", telemetry, SERVERS) as path:
        calibration, config = calibrated(path, DAYS)
    assert "power_kw: gives 2 series" in calibration.overhead.fault
    assert (calibration.complete, config.site.pue, config.site.calibration) == (True, 1.5, None)


SERVERS_KW = 100 + 30 * np.sin(2 * np.pi * TIMES)


@pytest.mark.parametrize(
    ("servers_kw", "noise_kw", "cause"),
    [(100 + SERVERS_KW / 100, 0, "hardly varied"), (SERVERS_KW, 60 * np.sin(2.3 * TIMES), "too loosely")],
)
def test_overhead_that_cannot_be_told_apart_counts_as_fixed(servers_kw, noise_kw, cause):
    meter_kw = 60 + 1.3 * servers_kw + noise_kw
    fit = fit_overhead(TIMES, meter_kw, servers_kw)
    assert (fit.told_apart, cause in fit.note, 1 <= fit.pue < 1.2) == (False, True, True)
    assert fit.base_load_kw + fit.pue * servers_kw.mean() == pytest.approx(meter_kw.mean())


def test_warm_afternoons_are_not_booked_to_the_servers():
    servers_kw = SERVERS_KW * np.where(TIMES < 2, 1, 0.8)  # a weekend
    meter_kw = 40 + 1.2 * servers_kw + 9 * np.sin(2 * np.pi * TIMES)
    assert fit_overhead(TIMES, meter_kw, servers_kw).pue == pytest.approx(1.2)


@pytest.mark.parametrize("factor", [0.5, 1000])
def test_a_meter_that_cannot_be_the_sites_gives_no_figure(factor):
    fit = fit_overhead(TIMES, factor * SERVERS_KW, SERVERS_KW)
    assert (fit.pue, "check the units" in fit.fault) == (None, True)


@settings(derandomize=True)
@given(st.floats(1, 2), st.floats(0, 200), st.floats(0, 10), st.integers(0, 1000))
def test_the_fit_keeps_the_meters_mean_and_hardly_ever_overstates_the_slope(pue, base_kw, noise_kw, seed):
    meter_kw = base_kw + pue * SERVERS_KW + np.random.default_rng(seed).normal(0, noise_kw, len(TIMES))
    fit = fit_overhead(TIMES, meter_kw, SERVERS_KW)
    assert 1 <= fit.pue <= 1.02 * pue
    assert fit.base_load_kw + fit.pue * SERVERS_KW.mean() == pytest.approx(meter_kw.mean(), rel=0.01)


def test_a_curve_is_low_below_the_loads_seen_and_steepens_above_them():
    seen = np.linspace(0.3, 0.5, 1001)
    curve_kw = fit_curve(seen, 0.2 + 0.2 * seen).power_kw
    # At the full rate: 0.3 + 0.2 x (0.5 + 0.5^2). At idle, a tenth of that.
    assert server_kw(curve_kw, [0, 0.4, 1]) == pytest.approx([0.045, 0.28, 0.45], rel=0.01)


def test_a_curve_must_rise_and_does_not_outrank_another_models_own_figures():
    hardware = {"default": {"power_curve_kw": [0.1, 0.3]}, "own": {"peak_kw": 0.5}}
    fleet = FleetSettings.parse({"hardware": hardware}, "file")
    assert [fleet.hardware_of(model).power_curve_kw for model in ("other", "own")] == [(0.1, 0.3), None]
    with pytest.raises(InputError, match=r"power_curve_kw: .*falls from 0\.3 to 0\.1"):
        FleetSettings.parse({"hardware": {"m": {"power_curve_kw": [0.3, 0.1]}}}, "file")
