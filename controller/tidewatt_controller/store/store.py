"""What the coordinator must not forget. Each write is one transaction, fenced by the lease."""

import hashlib
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine, Executable, Row, Table, bindparam, delete, func, insert, select, update

from tidewatt_controller.history.events import Events
from tidewatt_controller.store import (
    backfill,
    corrections,
    late_intensities,
    replay,
    retention,
    schema,
    settlements,
    shares,
)
from tidewatt_controller.store.booking import book
from tidewatt_controller.store.errors import (
    AwayError,
    DamagedError,
    NotLeaderError,
    Stored,
    StoreError,
    parsed,
    readable,
)
from tidewatt_controller.store.health import Health
from tidewatt_controller.store.lease import Lease, uptime_seconds
from tidewatt_controller.store.ledger import Ledger, unsummed_until
from tidewatt_controller.store.rows import put
from tidewatt_controller.store.settings import Retention
from tidewatt_controller.store.turns import Turns
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.curtailment import Curtailment
from tidewatt_models.formats.grid import Settlement
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.late_intensities import LateIntensities
from tidewatt_models.formats.messages import Assignment, Report, StepRecord
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.ledger.corrections import Correction, CorrectionRequest
from tidewatt_runtime.files.text import write_text

logger = logging.getLogger(__name__)

REPLAY_SECONDS = 0.5  # that one call spends on the savings after a correction
SUMMING_SECONDS = 0.5  # that one call spends on rows from before an upgrade
_NEWEST_IDS = select(schema.plans.c.id).order_by(schema.plans.c.id.desc()).limit(1)
_DROP_OLD_PLANS = delete(schema.plans).where(
    schema.plans.c.id <= _NEWEST_IDS.offset(bindparam("kept")).correlate(None).scalar_subquery()
)


class Published(Plan):
    """A plan as the coordinator issued it."""

    id: int
    epoch: int
    issued_at: Time
    expires_at: Time
    carbon_signal: str = "average"  # or marginal, or mixed
    shadow: bool = False  # an estimate: no actuator is in control


class Store:
    """Reads and writes the database. Any method may raise StoreError. A simulation needs only the `engine`."""

    def __init__(
        self,
        engine: Engine,
        lease: Lease | None = None,
        health: Health | None = None,
        timeout_seconds: float = 5.0,
        state_dir: Path | None = None,
    ) -> None:
        """Damaged rows are copied to `state_dir`."""
        self.health = health or Health()
        self.retention = Retention()
        self._engine = engine
        self._writing_engine = engine.execution_options(writing=True)
        self._lease = lease
        self._timeout_seconds = timeout_seconds
        self._state_dir = state_dir
        self._turns = Turns()
        self._ledger = Ledger(engine)

    @property
    def ledger(self) -> Ledger:
        self._fail_fast()
        return self._ledger

    def leads(self) -> bool:
        return self._lease is None or self._lease.held()

    def degraded(self) -> list[str]:
        aside = sorted(self._state_dir.glob("row.damaged-*")) if self._state_dir else []
        damage = [f"a damaged row was set aside as {path}; remove that once you have looked" for path in aside]
        return self.health.faults() + self.health.notices() + damage

    def latest_plan(self) -> Published | None:
        rows = self._read(select(schema.plans).order_by(schema.plans.c.id.desc()).limit(1))
        return self._replaceable(Published, schema.plans, rows[0].id, rows[0].body) if rows else None

    def problem_of(self, plan: Published) -> Problem | None:
        """The problem that `plan` answers. Only the newest plan's problem is kept."""
        rows = self._read(select(schema.problems).where(schema.problems.c.plan_id == plan.id))
        return self._replaceable(Problem, schema.problems, *rows[0]) if rows else None

    def reports(self) -> dict[str, Report]:
        return self._by_site(Report, schema.reports)

    def assignments(self) -> dict[str, Assignment]:
        return self._by_site(Assignment, schema.assignments)

    def overrides(self) -> list[Override]:
        """All stored overrides. A damaged one raises, because it may be a pause that agents would take for lifted."""
        rows = self._read(select(schema.overrides).order_by(schema.overrides.c.id))
        return [
            readable(Curtailment, row.body) or parsed(Override, row.body, f"row {row.id} of the table overrides")
            for row in rows
        ]

    def history(self) -> dict[tuple[str, str], Events]:
        """The events, by site and kind. A damaged row is skipped, and the next event replaces it."""
        rows = self._read(select(schema.history))
        return {(row.site, row.kind): events for row in rows if (events := readable(Events, row.body))}

    def save_history(self, rows: Mapping[tuple[str, str], Events]) -> None:
        with self._writing("history") as connection:
            for (site, kind), events in rows.items():
                put(connection, schema.history, {"site": site, "kind": kind}, body=events.model_dump_json())

    def begin_epoch(self) -> tuple[int, int]:
        """An epoch that no plan has had, and the id of the newest plan."""
        with self._writing("epoch") as connection:
            epoch = raise_epoch(connection)
            return epoch, connection.scalar(_NEWEST_IDS) or 0

    def save_override(self, override: Override) -> None:
        with self._writing("override") as connection:
            connection.execute(delete(schema.overrides).where(schema.overrides.c.id == override.id))
            connection.execute(insert(schema.overrides), {"id": override.id, "body": override.model_dump_json()})

    def drop_overrides(self, ids: Iterable[int]) -> None:
        with self._writing("retention") as connection:
            connection.execute(delete(schema.overrides).where(schema.overrides.c.id.in_(ids)))

    def save_report(self, site: str, report: Report) -> None:
        """Store a report and book its steps, in several transactions if they are many.

        If one fails, those before it stay, so a retry has less to do.
        """
        steps, late = deque(report.steps), 0
        on_damage = partial(self.health.notice, "ledger", site=site)
        while True:
            with self._writing(f"report of {site}") as connection:
                if steps and (start := retention.ledger_from(connection)):
                    late += sum(step.time < start for step in steps)
                    steps = deque(step for step in steps if step.time >= start)
                book(connection, site, _taken(steps, self._turns.timer()), on_damage)
                if not steps:
                    settlements.save(connection, site, report)
                    _put(connection, schema.reports, site, report.replace(steps=[]))
                    break
        if late:
            logger.warning("%d steps of site %r are older than the ledger's retention, and were not booked", late, site)

    def settlements(
        self, site: str | None, start: datetime | None, end: datetime | None, limit: int
    ) -> list[tuple[str, Settlement | None]]:
        self._fail_fast()
        with self._engine.connect() as connection:
            return settlements.read(connection, site, start, end, limit)

    def save_plan(self, plan: Published, problem: Problem, assignments: Iterable[Assignment]) -> None:
        with self._writing("plan") as connection:
            connection.execute(
                insert(schema.plans), {"id": plan.id, "epoch": plan.epoch, "body": plan.model_dump_json()}
            )
            connection.execute(_DROP_OLD_PLANS, {"kept": self.retention.plans})
            connection.execute(delete(schema.problems))
            connection.execute(insert(schema.problems), {"plan_id": plan.id, "body": problem.model_dump_json()})
            for assignment in assignments:
                _put(connection, schema.assignments, assignment.site.name, assignment)

    def corrections(self, number: int | None = None) -> list[Correction]:
        """All corrections, oldest first. With a `number`, only that one, with its rows."""
        self._fail_fast()
        with self._engine.connect() as connection:
            found = corrections.listed(connection, number)
            return found if number is None else [corrections.with_rows(connection, one) for one in found]

    def correct(self, request: CorrectionRequest, now: datetime, *, dry_run: bool = False) -> Correction:
        """Make a correction. If it is not `finished`, `continue_corrections` does the rest."""
        with self._writing("correction") as connection:
            made = corrections.correct(connection, request, now, _timer(REPLAY_SECONDS), dry_run=dry_run)
        if made.id:
            logger.warning("%s made correction %d, of %d steps of site %r", made.by, made.id, made.steps, made.site)
        return made

    def book_intensities(self, site: str, late: LateIntensities) -> bool:
        """Book late intensities, or return False if they must be sent again.

        `continue_corrections` finishes the savings.
        """
        with self._writing(f"report of {site}") as connection:
            return late_intensities.book(connection, site, late, self._turns.timer(REPLAY_SECONDS))

    def continue_corrections(self) -> bool:
        """Recompute some of the savings that corrections have left. False if none is left."""
        time_is_up = _timer(REPLAY_SECONDS)
        while True:
            with self._engine.connect() as connection:
                if (number := corrections.unfinished(connection)) is None:
                    return False
            with self._writing("correction") as connection:
                advance = replay.advance if number == corrections.NO_CORRECTION else corrections.advance
                advance(connection, number, self._turns.timer(REPLAY_SECONDS))
            if time_is_up():
                return True

    def continue_summing(self) -> bool:
        """Sum some of the rows that an earlier version booked, or that came before services. False if none is left."""
        time_is_up = _timer(SUMMING_SECONDS)
        while advance := self._summing_left():
            with self._writing("sums") as connection:
                advance(connection, self._turns.timer())
            if time_is_up():
                return True
        return False

    def days_before(self, now: datetime, days: int) -> datetime | None:
        """The time before which a retention of `days` removes things, or None while the ledger is empty."""
        with self._engine.connect() as connection:
            trusted = retention.trusted_now(connection, now)
        return trusted and trusted - timedelta(days=days)

    def prune_ledger(self, now: datetime) -> bool:
        """Remove one day, so that no report waits long. True if there may be more."""
        before = self.retention.ledger_days and self.days_before(now, self.retention.ledger_days)
        if not before:
            return False
        with self._writing("retention") as connection:
            return retention.drop_oldest_day(connection, before)

    def heartbeat(self) -> None:
        """Renew the lease. It goes ahead of other writes, and is the one that is tried while the database is away."""
        with self._writing("lease", probing=True):
            pass

    def close(self) -> None:
        self._engine.dispose()

    def _read(self, query: Executable) -> list[Row[*tuple[Any, ...]]]:
        with self._engine.connect() as connection:
            return list(connection.execute(query))

    def _summing_left(self) -> Callable[[Connection, Callable[[], bool]], None] | None:
        with self._engine.connect() as connection:
            if unsummed_until(connection) is not None:
                return backfill.advance
            return None if shares.kept_from(connection) in (None, shares.ALWAYS) else shares.advance

    def _by_site(self, kind: type[Stored], table: Table) -> dict[str, Stored]:
        records = {site: self._replaceable(kind, table, site, body) for site, body in self._read(select(table))}
        return {site: record for site, record in records.items() if record}

    def _replaceable(self, kind: type[Stored], table: Table, key: object, body: str) -> Stored | None:
        """Parse a report or a plan.

        A damaged one is copied to the state folder and skipped, since the next replaces it.
        """
        try:
            return parsed(kind, body, f"row {key!r} of the table {table.name}")
        except DamagedError as error:
            if self._state_dir is None:
                raise
            copy = f"{table.name}\n{key}\n{body}\n"
            path = self._state_dir / f"row.damaged-{table.name}-{hashlib.sha256(copy.encode()).hexdigest()[:8]}"
            try:
                write_text(path, copy, private=True)
            except OSError:
                raise error from None
            logger.error("%s; a copy is in %s", error, path)
            return None

    def _fail_fast(self) -> None:
        """Raise at once while the database is away.

        Callers that waited for timeouts would leave no thread for metrics.
        """
        if cause := self.health.away:
            raise AwayError(cause)

    @contextmanager
    def _writing(self, kind: str, *, probing: bool = False) -> Iterator[Connection]:
        if not probing:
            self._fail_fast()
        if not self._turns.take(self._timeout_seconds, first=probing):
            raise StoreError(f"the database was busy with other writes for {self._timeout_seconds:g} s")
        try:
            if not probing:
                self._fail_fast()
            with self.health.watching(kind), self._fenced() as connection:
                yield connection
        finally:
            self._turns.release()

    @contextmanager
    def _fenced(self) -> Iterator[Connection]:
        lease, began = self._lease, uptime_seconds()
        if not self.leads():
            raise NotLeaderError
        with self._writing_engine.begin() as connection:
            writes = lease.fence(connection) if lease else 0
            yield connection
        if lease and lease.renewed(began, writes):
            self.health.notice("lost", "the database has gone back in time, and lost writes that it had confirmed")


def raise_epoch(connection: Connection, at_least: int = 0) -> int:
    known = (connection.scalar(select(func.max(table.c.epoch))) or 0 for table in (schema.marks, schema.plans))
    epoch: int = max(max(known) + 1, at_least)
    connection.execute(update(schema.marks).values(epoch=epoch))
    return epoch


def _timer(seconds: float) -> Callable[[], bool]:
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() >= deadline


def _taken(steps: deque[StepRecord], time_is_up: Callable[[], bool]) -> Iterator[StepRecord]:
    """Take steps off the front, and at least one."""
    while steps:
        yield steps.popleft()
        if time_is_up():
            return


def _put(connection: Connection, table: Table, site: str, record: Record) -> None:
    put(connection, table, {"site": site}, body=record.model_dump_json())
