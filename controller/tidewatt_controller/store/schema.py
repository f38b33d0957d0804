"""The tables as they are now. A change here needs a migration; a test compares the two."""

from sqlalchemy import BigInteger, Column, Double, Index, MetaData, String, Table, Text

metadata = MetaData()

plans = Table(
    "plans",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("epoch", BigInteger, nullable=False),
    Column("body", Text, nullable=False),
)

reports = Table(
    "reports",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("body", Text, nullable=False),
)

assignments = Table(
    "assignments",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("body", Text, nullable=False),
)

overrides = Table(
    "overrides",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("body", Text, nullable=False),
)

# The newest events of one site and kind. Those that concern all sites have an empty `site`.
history = Table(
    "history",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("kind", String(20), primary_key=True),
    Column("body", Text, nullable=False),
)

# What the newest plan answers. One row at most.
problems = Table(
    "problems",
    metadata,
    Column("plan_id", BigInteger, primary_key=True, autoincrement=False),
    Column("body", Text, nullable=False),
)

# One row: who may write.
lease = Table(
    "lease",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("holder", String(32)),  # new for each term
    Column("renewed_at", Double, nullable=False),  # seconds since 1970, on the database's clock
    Column("seconds", Double, nullable=False),
    Column("writes", BigInteger, nullable=False),  # a count that falls shows that the database has lost some
)

# One row: how far the store has come.
marks = Table(
    "marks",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("epoch", BigInteger, nullable=False),
    Column("ledger_from", String(20)),  # older rows were removed
    Column("unsummed_until", String(20)),  # rows up to this step are yet to get their figures
    Column("shares_from", String(20)),  # rows from then on are shared out among services
)

# Grid events that have begun. No retention removes them.
settlements = Table(
    "settlements",
    metadata,
    Column("site", String(200), primary_key=True),
    Column("source", String(200), primary_key=True),
    Column("event_id", String(200), primary_key=True),
    Column("learned_at", String(20), primary_key=True),  # an agent that lost its state begins a second row
    Column("starts_at", String(20), nullable=False),
    Column("ends_at", String(20), nullable=False),
    Column("body", Text, nullable=False),
    Index("ix_settlements_site", "site", "ends_at"),
)
