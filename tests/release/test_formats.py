"""The release's plans, messages and configurations are still read, and mean the same."""

from datetime import datetime

import pytest

import tidewatt
from release.stores import assert_holds, stored, unpack
from support.processes import wait_for
from tidewatt_agents.config import AgentConfig
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply
from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_runtime.config import load_config

PLANS = stored("plans")


@pytest.mark.parametrize("case", range(len(PLANS)))
def test_a_stored_plan_verifies_and_a_new_one_is_no_dearer(case):
    problem, old = tidewatt.read_problem(PLANS[case]["problem"]), tidewatt.Plan.parse(PLANS[case]["plan"], "the plan")
    assert_holds(old.model_dump(mode="json"), PLANS[case]["plan"])
    assert tidewatt.verify(problem, old) == []
    new = tidewatt.plan(problem)
    assert new.status == old.status
    if old.status == "ok":
        assert new.objective <= old.objective + 1e-6 * abs(old.objective)
    else:
        assert {one.kind for one in new.shortfalls} <= {one.kind for one in old.shortfalls}


@pytest.mark.parametrize("site", ["east", "west", "north"])
def test_every_field_of_a_stored_message_is_known_and_written_back(site):
    messages = stored("messages")[site]
    for kind, data in (
        (Report, messages["report with steps"]["sent"]),
        (Assignment, messages["plan"]["reply"]),
        (Heartbeat, messages["standing"]["sent"]),
        (HeartbeatReply, messages["standing"]["reply"]),
    ):
        assert_holds(kind.parse(data, "the message").model_dump(mode="json"), data, kind.__name__)


def test_the_releases_reports_are_booked_as_it_booked_them(installation):
    """The hour before is not sent, so what builds on it is left out: the day's wear, and north's battery and queue."""
    reports = {site: messages["report with steps"]["sent"] for site, messages in stored("messages").items()}
    installation.clock.set(max(datetime.fromisoformat(report["sent_at"]) for report in reports.values()))
    coordinator = installation.coordinator(sites=tuple(reports)).start()
    for site, report in reports.items():
        headers = {"Authorization": f"Bearer token-of-{site}"}
        assert coordinator.http.post(f"/v1/sites/{site}/report", json=report, headers=headers).is_success
    booked = stored("served")["/v1/ledger"]["steps"][3:]
    del booked[1]["estimate"]
    for row in booked:
        del row["embodied_kg"]
    assert_holds(coordinator.get("/v1/ledger")["steps"], booked)
    wait_for(lambda: len(coordinator.get("/v1/plan").get("sites", [])) == 3)


def test_the_files_that_init_wrote_load(tmp_path):
    paths = sorted(unpack("init", tmp_path).glob("*/*.toml"))
    assert len(paths) == 13
    for path in paths:
        if path.stem == "coordinator":
            names = {site.name for site in load_config(CoordinatorConfig, path).sites}
            assert names == {other.stem for other in path.parent.glob("*.toml")} - {"coordinator"}
        else:
            site = load_config(AgentConfig, path).site
            assert (site.name, site.pue) == (path.stem, 1.4)
