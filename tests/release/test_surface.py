"""No public name of the release has gone."""

from pathlib import Path

import pytest

from release import surface
from release.stores import stored, unpack
from support.cli import tidewatt

RELEASED = stored("surface")


def gone(old, new):
    assert old
    return sorted(set(old) - set(new))


@pytest.mark.parametrize("subject", sorted(RELEASED.keys() - {"metrics", "backtest"}))
def test_commands_python_names_and_keys(subject):
    assert gone(RELEASED[subject], surface.surface()[subject]) == []


def test_metrics_keep_their_types_and_labels():
    page = Path(__file__).parents[2] / "docs/metrics.md"
    assert gone(RELEASED["metrics"], surface.documented_metrics(page.read_text())) == []


def test_routes_keep_their_parameters_and_replies(installation):
    daemons = {"coordinator": installation.coordinator(), "agent": installation.agent()}
    for role, routes in stored("routes").items():
        assert gone(routes, surface.routes(daemons[role].start().get("/openapi.json"))) == []


def test_a_backtest_writes_the_same_files_keys_and_columns(tmp_path):
    scenario = unpack("backtest", tmp_path) / "scenario.toml"
    done = tidewatt("backtest", scenario, "--out", tmp_path / "out", "--jobs", 1, "--set", "tick_minutes=30")
    assert done.returncode == 0, done.stderr
    assert gone(RELEASED["backtest"], surface.backtest_names(tmp_path / "out")) == []
