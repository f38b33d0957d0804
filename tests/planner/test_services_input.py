"""What is refused in a problem with services, and what a problem without them never holds."""

import itertools
import re

import pytest

from planner.company import CHAT, GPU, WEB, office, three_offices
from planner.problems import cluster, link, problem, site
from support import scenarios
from support.cli import tidewatt
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import Problem
from tidewatt_models.rules import fallback_plan

HOME = office("home", web=1)
QUEUE = {"name": "q", "released": [1], "due": [0]}


@pytest.mark.parametrize(
    ("home", "services", "error"),
    [
        (office("home", mail=1), [WEB], "site 'home', demand: 'mail' is not a service"),
        (HOME, [WEB, WEB], "service 'web' appears 2 times"),
        (HOME, [WEB | {"pool": "tpu"}], "service 'web' runs on pool 'tpu', which no cluster is in"),
        (HOME, [WEB | {"allowed_sites": ["hom"]}], "service 'web', allowed_sites: 'hom' is not a site"),
        (HOME, [WEB | {"work_per_request": 0}], "service 'web', work_per_request: should be greater"),
        (HOME, [WEB | {"max_latency_ms": -1}], "service 'web', max_latency_ms: should be greater"),
        (HOME, [{"name": f"s{n}"} for n in range(51)], "services: List should have at most 50 items"),
        (HOME, [], "site 'home' has demand, but the problem lists no services"),
        (site(), [WEB], "site 'home' has interactive_rps, but with services"),
        (HOME | {"interactive_rps": [1]}, [WEB], "site 'home': has both demand and interactive_rps"),
        (HOME | {"headroom": 0.1}, [WEB], "site 'home': has both demand and headroom"),
        (HOME | {"movable_share": 0.5}, [WEB], "site 'home': has both demand and movable_share"),
        (HOME | {"demand": {"web": {"rps": [1, 2]}}}, [WEB], "site 'home': demand, web, rps has 2 values, but"),
        (HOME | {"demand": {"web": {"rps": [-1]}}}, [WEB], "site 'home', demand, web, rps, step 0: should be"),
        (HOME | {"demand": {"web": {}}}, [WEB], "site 'home', demand, web, rps: missing"),
        (HOME | {"batch": [QUEUE | {"pool": "tpu"}]}, [WEB], "site 'home': queue 'q' runs on pool 'tpu', which no"),
        (site(clusters=[GPU]), [], "site 'home': interactive_rps runs on pool 'default', which no cluster here"),
        (HOME | {"clusters": [cluster(f"c{n}", pool=f"p{n}") for n in range(21)]}, [WEB], "21 pools; the limit is 20"),
    ],
)
def test_bad_input_is_refused_by_place(home, services, error):
    with pytest.raises(InputError, match=re.escape(error)):
        problem(home, services=services)


def test_demand_needs_its_pool_at_its_own_site():
    with pytest.raises(InputError, match="site 'shop' has demand for 'chat', but no cluster in its pool 'gpu'"):
        problem(HOME, office("shop", clusters=[cluster()], chat=1), services=[WEB, CHAT])


def test_sizes_past_the_limits_are_refused():
    names = [f"s{n}" for n in range(143)]
    sites = [office(name, clusters=[cluster()], web=1) for name in names]
    many = [WEB, *({"name": f"other-{n}"} for n in range(49))]
    with pytest.raises(InputError, match="links x services x steps is 1,015,300; the limit is 1,000,000"):
        problem(*sites, links=[link(*ends) for ends in itertools.permutations(names, 2)], services=many)
    with pytest.raises(InputError, match="sites x regions may be at most 5,000"):
        problem(*sites, services=[WEB | {"allowed_sites": ["s0"]}], reserve={"site_loss_share": 1})


def test_a_problem_with_services_is_read_back_as_it_was_written():
    posed = three_offices([WEB | {"allowed_sites": []}, CHAT], web=1, chat=2)
    assert Problem.model_validate_json(posed.model_dump_json()) == posed


def test_without_services_neither_a_problem_nor_its_plan_has_a_new_key():
    posed = problem(site("a", [5000], batch=[QUEUE]), site("b"), links=[link("a", "b")], reserve={"site_loss_share": 1})
    written = posed.model_dump_json() + fallback_plan(posed).model_dump_json()
    assert '"kind":"site_loss"' in written
    assert not re.search(r'"(pool|services?|demand|latency_ms)":', written)


@pytest.mark.parametrize(("units", "unit"), [({}, "units/s"), ({"gpu": "tokens/s"}, "tokens/s")])
def test_the_command_names_the_service_and_the_pool(tmp_path, units, unit):
    posed = three_offices([WEB, CHAT | {"allowed_sites": []}], web=300, chat=130)
    (path := tmp_path / "problem.json").write_text(posed.replace(work_units=units).model_dump_json())
    done = tidewatt("plan", path)
    assert (done.returncode, done.stderr) == (1, "")
    assert re.search(r"web +300\.0 +100\.0%\nchat +130\.0 +0\.0%", done.stdout)
    assert f"interactive at home, pool gpu: in 1 of the steps, at worst 3,000 {unit}" in done.stdout


def test_a_scenario_refuses_a_pool_without_services(tmp_path):
    pooled = scenarios.site("a", clusters=[scenarios.cluster() | {"pool": "gpu"}])
    with pytest.raises(InputError, match="names a pool"):
        scenarios.inputs_of(tmp_path, [pooled])
