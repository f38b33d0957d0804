import itertools

import numpy as np
import pytest
from scipy import stats

from planner.brute_force import assured_rps
from planner.problems import cluster, problem, site
from tidewatt_models.formats.messages import PowerModel
from tidewatt_models.physics.embodied import embodied_kg_per_day, marginal_kg_per_day
from tidewatt_models.physics.power import delay_seconds, dynamic_kw_per_rps, standing_kw
from tidewatt_models.physics.reserve import backups_needed, lost_capacity_rps
from tidewatt_models.planner.solve.reserve_bounds import generous_near_rps, generous_rps
from tidewatt_models.verify.survival import chance_of_loss_within
from tidewatt_models.window import Window


def test_power_of_a_server():
    assert standing_kw(0.1, 0.2, PowerModel(pue=1.3)) == pytest.approx(0.16)
    assert dynamic_kw_per_rps(0.1, 0.2, 20.0, PowerModel(pue=1.3)) == pytest.approx(0.005)


def test_delay_is_the_papers_at_its_highest_utilisation():
    assert delay_seconds(20, 0.7) == pytest.approx(0.167, abs=5e-4)


def test_embodied_carbon_by_hand():
    # 400 * 50^2 / (1000 * 50 + 500 * 100), and 400 * 50 * (100000 + 50000) / 100000^2
    assert embodied_kg_per_day([0, 50], 100, 400, 1000, 500) == pytest.approx([0, 10])
    assert marginal_kg_per_day([0, 50], 100, 400, 1000, 500) == pytest.approx([0, 0.3])
    assert embodied_kg_per_day(0, 0, 400, 1000, 500) == 0


def test_backups_by_hand():
    # Of three servers at 0.1: none fails with chance 0.729, at most one 0.972, at most two 0.999.
    assert backups_needed(3, 0.1, [0.7, 0.729, 0.73, 0.99, 0.999, 0.9991]).tolist() == [0, 0, 1, 2, 2, 3]


@pytest.mark.parametrize(("chance", "confidence"), list(itertools.product([0, 1e-4, 0.18, 0.5, 0.95], [0.3, 0.9995])))
def test_one_kind_of_server_follows_the_binomial(chance, confidence):
    counts = np.array([0, 1, 7, 50, 1234, 400_000], dtype=float)
    expected = stats.binom.ppf(confidence, counts, chance)
    assert backups_needed(counts, chance, confidence).tolist() == expected.tolist()
    lost = lost_capacity_rps(counts[None], np.array([chance]), np.array([14.0]), confidence)
    assert lost == pytest.approx(14 * expected)


@pytest.mark.parametrize("seed", range(20))
def test_mixed_servers_agree_with_listing_every_failure(seed):
    rng = np.random.default_rng(seed)
    counts, chances = rng.integers(0, 12, 3), rng.uniform(0, 0.3, 3)
    commensurate = seed % 2
    capacities = np.array([14.0, 21, 28]) if commensurate else rng.uniform(5, 30, 3)
    true_loss = counts @ capacities - assured_rps(tuple(counts), tuple(chances), tuple(capacities), 0.99)
    active = counts[:, None].astype(float)
    lost = lost_capacity_rps(active, chances, capacities, 0.99)[0]
    assert true_loss - 1e-9 <= lost <= true_loss + (1e-9 if commensurate else 0.1 * capacities.max())
    spare = true_loss + np.array([1e-6, -0.02 * capacities.max()])
    enough, too_little = chance_of_loss_within(np.hstack([active] * 2), chances, capacities, spare)
    assert too_little < 0.99 <= enough


@pytest.mark.parametrize("seed", range(30))
def test_the_reserves_behind_the_lower_bound_never_ask_too_much(seed):
    rng = np.random.default_rng(seed)
    clusters = [
        cluster(
            f"c{n}",
            servers=(servers := int(rng.choice([8, 60, 900]))),
            min_active=int(rng.choice([0, servers // 5])),
            rate_rps=int(rng.choice([20, 30, 40])),
            failure_probability=float(rng.choice([0, 0.002, 0.03, 0.2, 0.4])),
        )
        for n in range(rng.integers(1, 5))
    ]
    reserve = {"confidence": float(rng.choice([0.6, 0.99, 0.9995])), "scope": "site" if seed % 3 else "cluster"}
    (arrays,) = Window(problem(site(clusters=clusters), reserve=reserve)).sites
    fullness = rng.uniform(-0.5, 1.5, (len(clusters), 200)).clip(0, 1)
    active = np.round(arrays.min_active + fullness * (arrays.available - arrays.min_active))
    exact = arrays.firm_rps(active) - 1e-6
    assert ((generous_rps(arrays) * active).sum(axis=0) >= exact).all()
    if arrays.pooled:
        slope, margin = generous_near_rps(arrays, active, arrays.capacity_rps)
        assert (slope.T @ active - margin[:, None] >= exact).all()  # each plane, at every point
