"""The gate on a day of reference scenarios. `benchmarks/gate.py` runs all of them in full."""

from collections import Counter

from support.true_readings import watch
from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.inputs import load_inputs


def test_no_true_reading_is_rejected_unless_the_site_is_misdescribed(reference):
    path = reference / "cases" / "suite" / "llm.toml"
    inputs = load_inputs(path, read_toml(path) | {"tick_minutes": 5}, days=1)
    for site in watch(inputs):
        assert len(+site.judged) == 5
        assert site.rejected.total() == 0
        on, battery_kw = site.extremes["share of servers on"], site.samples["battery_kw"].values()
        assert min(on) < 0.1 < 0.9 < max(on)
        assert min(battery_kw) < 0 < max(battery_kw)
        assert max(site.samples["pv_kw"].values()) > 0
    misdescribed = watch(inputs, lambda settings: settings.replace(base_load_kw=1000.0))
    rejected = sum((site.rejected for site in misdescribed), Counter())
    assert rejected.keys() == {"present readings", "figures for the ledger", "single samples"}
