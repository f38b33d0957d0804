"""Each step's figures as columns, their daily sums, and each day's use of servers.

Rows that are already booked get their figures later, in the background, so that a long ledger delays no start.
"""

from typing import Any

from alembic import op
from sqlalchemy import Column, Double, Integer, String, Text

revision = "0005"
down_revision = "0004"

_OF_A_SAVING = (
    *("saved_kg", "servers_kg", "traffic_kg", "batch_kg", "battery_kg", "saved_embodied_kg", "baseline_kg"),
    *("modelled_kg", "beyond_metered", "beyond_metered_kg"),
)
_AMOUNTS = (
    *("steps", "unmeasured_steps", "metered", "corrected_steps", "impossible_steps", "estimated_steps"),
    *("operating_kg", "embodied_kg", "requests", "requests_kg"),
    *("compared_steps", "compared_kwh", "error_kwh", "absolute_error_kwh"),
    *(prefix + name for prefix in ("", "estimated_") for name in _OF_A_SAVING),
)
_DETAILS = (
    *("carbon_g_per_kwh", "grid_kw", "power_kw", "pv_used_kw", "charge_kw", "discharge_kw", "interactive_served_rps"),
    *("batch_served_rps", "modelled_kw", "operating_g_per_request", "baseline_kw", "estimated_baseline_kw"),
    "first_operating_kg",
)
_GROUP: dict[str, Any] = {
    "carbon_signal": String(20),
    "step_minutes": Integer(),
    "work_unit": String(20),
    "unknown": Text(),
    "estimated_unknown": Text(),
}


def upgrade() -> None:
    op.create_table(
        "step_figures",
        Column("time", String(20), primary_key=True),
        Column("site", String(200), primary_key=True),
        *(Column(name, kind, nullable=False) for name, kind in _GROUP.items()),
        *(Column(name, Double) for name in (*_AMOUNTS, *_DETAILS)),
        Column("corrections", Text),
    )
    op.create_index("ix_step_figures_site", "step_figures", ["site", "time"])
    op.create_table(
        "daily_sums",
        Column("time", String(20), primary_key=True),
        Column("site", String(200), primary_key=True),
        *(Column(name, kind, primary_key=True, autoincrement=False) for name, kind in _GROUP.items()),
        *(Column(name, String(20), nullable=False) for name in ("first", "last")),
        *(Column(name, Double) for name in _AMOUNTS),
    )
    op.create_table(
        "daily_use",
        Column("time", String(20), primary_key=True),
        Column("site", String(200), primary_key=True),
        Column("body", Text, nullable=False),
    )
    op.add_column("marks", Column("unsummed_until", String(20)))
    op.execute("UPDATE marks SET unsummed_until = (SELECT max(time) FROM ledger)")
