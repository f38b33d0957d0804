"""The ledger's tables as they are now. A change here needs a migration; a test compares the two."""

from typing import Any

from sqlalchemy import BigInteger, Column, Double, Index, Integer, String, Table, Text

from tidewatt_controller.store.schema import metadata
from tidewatt_models.ledger.bill_columns import BILL_COUNTS, BILL_LABELS
from tidewatt_models.ledger.columns import AMOUNTS, DETAILS, PEAKS
from tidewatt_models.ledger.services import SHARE_AMOUNTS

_GROUP: dict[str, Any] = {
    "carbon_signal": String(20),
    "step_minutes": Integer(),
    "work_unit": String(20),
    "unknown": Text(),
    "estimated_unknown": Text(),
    **dict.fromkeys(BILL_LABELS, Text()),
    **dict.fromkeys(BILL_COUNTS, Integer()),
}

ledger = Table(
    "ledger",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("time", String(20), primary_key=True, index=True),  # UTC as text, which sorts by time
    Column("operating_kg", Double),
    Column("embodied_kg", Double),
    Column("body", Text, nullable=False),
)

# A row and its savings as columns, so that sums and the CSV parse nothing.
step_figures = Table(
    "step_figures",
    metadata,
    Column("time", String(20), primary_key=True),
    Column("site", String(200), primary_key=True),
    *(Column(name, kind, nullable=False) for name, kind in _GROUP.items()),
    *(Column(name, Double) for name in (*AMOUNTS, *PEAKS, *DETAILS)),
    Column("corrections", Text),
    Index("ix_step_figures_site", "site", "time"),
)

daily_sums = Table(
    "daily_sums",
    metadata,
    Column("time", String(20), primary_key=True),  # midnight
    Column("site", String(200), primary_key=True),
    Column("first", String(20), primary_key=True),  # of the group's steps
    Column("last", String(20), nullable=False),
    *(Column(name, kind, nullable=False) for name, kind in _GROUP.items()),
    *(Column(name, Double) for name in (*AMOUNTS, *PEAKS)),
)


def _shares(name: str, *first: Column[str]) -> Table:
    sizes = {"site": 200, "carbon_signal": 20, "kind": 20, "service": 200, "pool": 200, "work_unit": 20}
    group = (Column(column, String(size), primary_key=True) for column, size in sizes.items())
    return Table(name, metadata, *first, *group, *(Column(amount, Double, nullable=False) for amount in SHARE_AMOUNTS))


# Each service's share of a step, of a day, and of all steps so far.
step_shares = _shares("step_shares", Column("time", String(20), primary_key=True))
Index("ix_step_shares_site", step_shares.c.site, step_shares.c.time)
daily_shares = _shares("daily_shares", Column("time", String(20), primary_key=True))  # midnight
share_totals = _shares("share_totals")

# A day's booked steps and server-days, so that booking one more need not read the others.
daily_use = Table(
    "daily_use",
    metadata,
    Column("time", String(20), primary_key=True),  # midnight
    Column("site", String(200), primary_key=True),
    Column("body", Text, nullable=False),
)

# The ledger's running sums, so that a scrape need not read all of it.
totals = Table(
    "totals",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("carbon_signal", String(20), primary_key=True),
    Column("steps", BigInteger, nullable=False),
    Column("unmeasured_steps", BigInteger, nullable=False),
    Column("operating_kg", Double, nullable=False),
    Column("embodied_kg", Double, nullable=False),
)

# Apart from the ledger, as a saving is worked out again when another site's row of the same step comes.
savings = Table(
    "savings",
    metadata,
    Column("time", String(20), primary_key=True),
    Column("kind", String(20), primary_key=True),  # real or estimate
    Column("site", String(200), primary_key=True),
    Column("sent_to", Text, nullable=False),  # a JSON list of sites
    Column("body", Text, nullable=False),
)

# What each site carries into its next step.
accounts = Table(
    "accounts",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("kind", String(20), primary_key=True),
    Column("time", String(20), nullable=False),  # of the step that left it so
    Column("body", Text, nullable=False),
)

saving_totals = Table(
    "saving_totals",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("carbon_signal", String(20), primary_key=True),
    Column("kind", String(20), primary_key=True),
    Column("steps", BigInteger, nullable=False),
    Column("known_steps", BigInteger, nullable=False),
    Column("saved_kg", Double, nullable=False),
    Column("saved_embodied_kg", Double, nullable=False),
)

# Who corrected what, when and why. Retention leaves this and the next table, as the totals go on counting the rows.
corrections = Table(
    "corrections",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("body", Text, nullable=False),
)

# Each figure that a correction changed, before and after.
row_changes = Table(
    "row_changes",
    metadata,
    Column("correction", BigInteger, primary_key=True, autoincrement=False),
    Column("time", String(20), primary_key=True),
    Column("site", String(200), primary_key=True),
    Column("part", String(20), primary_key=True),  # readings, or the kind of saving
    Column("body", Text, nullable=False),
)

# A corrected row as it was first booked.
first_rows = Table(
    "first_rows",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("time", String(20), primary_key=True),
    Column("body", Text, nullable=False),
)

# How far a site's savings have been recomputed after a correction. The row goes when that is done.
replays = Table(
    "replays",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("kind", String(20), primary_key=True),
    Column("correction", BigInteger, nullable=False),
    Column("body", Text, nullable=False),
)
