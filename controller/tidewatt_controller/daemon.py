"""The coordinator as a process."""

import gc
import logging
import math
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from apscheduler.schedulers.background import BackgroundScheduler
from fastapi import FastAPI

from tidewatt_controller.api.access import Access
from tidewatt_controller.api.routes import build_api
from tidewatt_controller.api.standby import build_standby_api, for_one_term, leadership_collector
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.leadership import Leadership
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_controller.planning.rules import PlanRules
from tidewatt_controller.planning.solver import SolverClosedError, SolverProcess
from tidewatt_controller.store import Store
from tidewatt_controller.store.connect import database_of
from tidewatt_controller.store.errors import StoreError
from tidewatt_runtime.http.server import serving
from tidewatt_runtime.logs import start_logging
from tidewatt_runtime.process import sole_use, stop_event
from tidewatt_runtime.reload import Front, Reloader

logger = logging.getLogger(__name__)

_WATCH_SECONDS = 1.0
_SWITCH_SECONDS = 0.001
_GIVE_UP_SECONDS = 1.5  # to hand back the lease, when stopping
_PRUNE_EVERY_SECONDS = 3600


def run_coordinator(
    config: CoordinatorConfig,
    solver: SolverProcess | None = None,
    reread: Callable[[], CoordinatorConfig] | None = None,
) -> None:
    """Run until told to stop. With `reread`, SIGHUP reloads the configuration.

    A given `solver` replaces only the solver. The verifier and the fallback still run in their own process.
    """
    start_logging(config.log)
    _keep_pauses_short()
    stop = stop_event()
    reloader = Reloader(config, reread, ("time_limit_seconds", "memory_limit_mib", "schedule.tick_seconds", "database"))
    worker = SolverProcess(config.time_limit_seconds, memory_limit_mib=config.memory_limit_mib)
    solver = solver or worker
    folder = config.state_dir
    with sole_use(folder), closing(database_of(config.database, folder)) as database, closing(solver), closing(worker):
        leadership = Leadership(database, config.database, folder)
        parts = _Parts(reloader, solver, worker, leadership)
        leadership.start(parts.serve)
        keeper = threading.Thread(target=leadership.keep, args=(parts.serve, stop), name="lease", daemon=True)
        keeper.start()
        solver.start()
        scheduler = BackgroundScheduler(timezone=UTC)
        scheduler.add_job(
            parts.tick, "interval", seconds=config.schedule.tick_seconds, misfire_grace_time=None, id="tick"
        )
        try:
            with serving(parts.front, config.listen) as port:
                logger.info("listening on port %d for %d sites", port, len(config.sites))
                scheduler.start()
                while not stop.wait(_WATCH_SECONDS):
                    _catch_up(scheduler, config.schedule.tick_seconds)
                solver.close()
                worker.close()
        finally:
            stop.set()
            keeper.join(_GIVE_UP_SECONDS)
        database.close()  # first, or a cycle might wait for a database that does not answer
        scheduler.shutdown()


def _keep_pauses_short() -> None:
    """Tune the interpreter so that requests do not wait long for the thread that builds large problems."""
    gc.freeze()  # or each full collection walks through all that was imported
    sys.setswitchinterval(_SWITCH_SECONDS)


@dataclass(frozen=True)
class _Setup:
    config: CoordinatorConfig
    access: Access
    standby: FastAPI


class _Parts:
    """The coordinator and its routes, as built from a configuration.

    A reload or takeover rebuilds them from the store.
    """

    def __init__(
        self, reloader: Reloader[CoordinatorConfig], solver: SolverProcess, rules: PlanRules, leadership: Leadership
    ) -> None:
        self.front = Front()
        self._reloader = reloader
        self._solver, self._rules = solver, rules
        self._leadership = leadership
        self._lock = threading.Lock()  # a reload and a takeover come on different threads
        self._leading: tuple[Coordinator, Metrics] | None = None
        self._prune_at = -math.inf
        self._adopt(reloader.config)

    def serve(self, store: Store | None) -> None:
        with self._lock:
            self._build(self._setup, store)

    def _adopt(self, config: CoordinatorConfig) -> None:
        access = Access.of(config)
        collector = leadership_collector(self._leadership, lambda: self._reloader.refused)
        setup = _Setup(config, access, build_standby_api(self._leadership, collector, access, config.clock()))
        with self._lock:
            self._build(setup, self._leading[0].store if self._leading else None)
            self._setup = setup
        start_logging(config.log)

    def _build(self, setup: _Setup, store: Store | None) -> None:
        if store is None:
            self.front.current, self._leading = setup.standby, None
            return
        config = setup.config
        coordinator = Coordinator(
            [site.name for site in config.sites],
            config,
            config.timing,
            self._solver,
            store,
            config.clock(),
            config.state_dir / "failed-problems",
            self._rules,
        )
        if self._leading:  # a reload, during which an override may be on its way through the old routes
            coordinator.overrides = self._leading[0].overrides
            coordinator.history = self._leading[0].history.reloaded(config.schedule)
        metrics = Metrics(coordinator)
        metrics.registry.register(leadership_collector(self._leadership, lambda: self._reloader.refused, coordinator))
        app = for_one_term(build_api(coordinator, metrics, setup.access), self._leadership, store.leads, setup.standby)
        store.retention = config.retention
        self.front.current, self._leading, self._prune_at = app, (coordinator, metrics), -math.inf
        logger.info("leading, in epoch %d", coordinator.epoch)

    def tick(self) -> None:
        self._reloader.reload_if_asked(self._adopt)  # here, so that it never meets a solve
        if (leading := self._leading) is None:
            return
        coordinator, metrics = leading
        if coordinator.store.health.away or not coordinator.store.leads():
            return
        try:
            if cycle := coordinator.cycle():
                metrics.count(cycle)
                logger.log(logging.WARNING if cycle.outcome != "ok" else logging.INFO, cycle.sentence)
            with suppress(StoreError):  # the store's health tells of it, and the next tick tries again
                coordinator.history.save()
            coordinator.store.continue_corrections()
            coordinator.store.continue_summing()
            self._prune(coordinator)
        except SolverClosedError:
            return
        except StoreError as error:
            logger.warning("the last plan stands: %s", error)
        except Exception:
            logger.exception("the cycle failed, and the last plan stands")

    def _prune(self, coordinator: Coordinator) -> None:
        if time.monotonic() < self._prune_at:
            return
        self._prune_at = time.monotonic() + _PRUNE_EVERY_SECONDS
        store, now = coordinator.store, coordinator.clock.now()
        if before := store.days_before(now, store.retention.ended_override_days):
            coordinator.overrides.forget(before)
        if store.prune_ledger(now):
            self._prune_at = -math.inf


def _catch_up(scheduler: BackgroundScheduler, tick_seconds: float) -> None:
    """Move the next tick to now if the wall clock has gone back. APScheduler would otherwise wait out the jump."""
    now = datetime.now(UTC)
    job = scheduler.get_job("tick")
    if (job.next_run_time - now).total_seconds() > tick_seconds + _WATCH_SECONDS:
        job.modify(next_run_time=now)
