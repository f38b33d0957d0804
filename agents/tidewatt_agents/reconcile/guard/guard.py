"""One service's guard. It trips on a breach, holds until readings have long been good, and then lets go slowly."""

import logging
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from typing import TypeVar

from tidewatt_agents.reconcile.guard.memory import Breach, GuardMemory, Sign, Trip
from tidewatt_agents.reconcile.guard.signs import leg_breaches, own_signs, still_asked
from tidewatt_agents.reconcile.guard.trust import Trust
from tidewatt_agents.reconcile.guard.vitals import Caution, Vitals
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_models.formats.guard import MAX_SENTENCE_LENGTH, GuardReport
from tidewatt_models.wording import listed

logger = logging.getLogger(__name__)

Key = TypeVar("Key", bound=str)

_TIME_TO_HELP = timedelta(minutes=10)  # twice the window of the slowest preset
_LONGEST_BLIND_HOLD = timedelta(days=1)  # or a query that was removed would hold the trip for ever
_MOST_DOUBLINGS = 3


class Guard:
    def __init__(self, settings: GuardSettings, memory: GuardMemory, acts: bool, service: str | None = None) -> None:
        self._for = "" if service is None else f"for {service!r}, "
        self.trust = Trust(settings, memory)
        self._settings = settings
        self._memory = memory
        self._explained = False  # a firm limit caused the trip, and no breach has outlasted it
        self._unread: list[Sign] = []
        self.report = self._report([], 0.0, acts)  # replaced in one step, for another thread

    def watch(
        self, load: Load, vitals: Vitals, tripped_sites: Collection[str], unheard_sites: Collection[str], now: datetime
    ) -> Caution:
        memory, was_tripped, was_unwell = self._memory, self._tripped, bool(self._memory.signs)
        signs = own_signs(load, vitals.stranded_pods, self._settings)
        legs = leg_breaches(load, vitals.sending, tripped_sites, unheard_sites, self._settings)
        breached = {sign: words for sign, words in signs.items() if words}
        asked = still_asked(load, vitals.has_scheduler, self._settings)
        memory.read = sorted(asked & {*memory.read, *signs})
        self._unread = sorted(set(memory.read) - signs.keys())

        if (breached and not was_unwell) or (legs and not was_tripped):
            self._trip(breached, legs, vitals, was_tripped, now)
        elif memory.trip and breached.keys() - memory.signs.keys():
            _widen(memory.trip, breached)
            logger.warning("guard: %s%s", self._for, memory.trip.cause)
        if breached.keys() - {"pods"} and not was_unwell:
            self.trust.breach_began(vitals, now)
        self._hold(memory.signs, signs, now)
        self._hold(memory.legs, dict.fromkeys(memory.legs) | legs, now)
        well = bool(signs) and not (self._tripped or self._unread)
        self.trust.watch(vitals, load.error_share, bool(breached), well, now)

        batch_yields, kept_share, trip = False, 0.0, memory.trip
        if trip and self._tripped:
            trip.acts |= vitals.acts
            batch_yields = self._judge_help(trip, bool(breached), vitals, now)
        if trip and was_unwell and not memory.signs:
            self.trust.breach_ended(trip.unhelped_at is None, now)
        if trip and not self._tripped:
            trip.ended_at = min(trip.ended_at or now, now)
            release = self._settings.release
            kept_share = max(0.0, 1 - (now - trip.ended_at) / release) if release else 0.0
            if was_tripped:
                logger.info("guard: %sreadings have been good for the whole hold, so it lets go", self._for)
        self.report = self._report(sorted(signs), kept_share, vitals.acts)
        # Once the load has its servers back, waking all the others would only set a new peak.
        since, until = vitals.starved or (now, None)
        if not (trip and until and since <= trip.since <= until) or memory.legs or (breached and now > until):
            self._explained = False
        elif now <= until:
            self._explained = True
        return Caution(
            tripped=self._tripped and not self._explained,
            unwell=bool(memory.signs),
            failing=bool(memory.signs.keys() - {"pods"} or (breached and not self.report.unhelped)),
            batch_yields=batch_yields,
            shunned=frozenset(memory.legs),
            kept_share=0.0 if self._explained else kept_share,
            blind=bool(self._unread),
        )

    @property
    def _tripped(self) -> bool:
        return bool(self._memory.signs or self._memory.legs)

    def _trip(
        self, breached: Mapping[Sign, str], legs: Mapping[str, str], vitals: Vitals, was_tripped: bool, now: datetime
    ) -> None:
        """Start a new trip. A breach at this site replaces a trip that another site caused."""
        memory, settings, last = self._memory, self._settings, self._memory.trip
        repeats = last.repeats if last and was_tripped else 0
        if last and last.ended_at and now - last.ended_at <= settings.release + settings.hold:
            repeats = last.repeats + 1
        cause = "; ".join([*breached.values(), *legs.values()])[:MAX_SENTENCE_LENGTH]
        change = vitals.change.model_copy() if vitals.change else None
        memory.trip = Trip(since=now, cause=cause, breached=sorted(breached), change=change, repeats=repeats)
        memory.trips += not was_tripped
        logger.warning("guard: %s: %s%s", "tripped" if vitals.acts else "would have tripped", self._for, cause)

    def _hold(self, breaches: dict[Key, Breach], readings: Mapping[Key, str | None], now: datetime) -> None:
        """Record new breaches, and drop those whose hold is over. A missing reading does not count as good."""
        breaches |= {key: Breach(seen_at=now) for key, words in readings.items() if words}
        repeats = self._memory.trip.repeats if self._memory.trip else 0
        hold = self._settings.hold * 2 ** min(repeats, _MOST_DOUBLINGS)
        for key, breach in list(breaches.items()):
            good = key in readings and readings[key] is None
            breach.good_since = since = min(breach.good_since or now, now) if good else None
            if (since and now - since >= hold) or now - breach.seen_at >= hold + _LONGEST_BLIND_HOLD:
                del breaches[key]

    def _judge_help(self, trip: Trip, breached: bool, vitals: Vitals, now: datetime) -> bool:
        """Note whether waking helped, and return whether batch must yield.

        Batch has deadlines, so once yielding is of no use, it waits for at most one more hold.
        """
        if not self._memory.signs:
            return False
        seen_at = max(breach.seen_at for breach in self._memory.signs.values())
        yields = now - (trip.unhelped_at or seen_at) < self._settings.hold
        # Until the reconciler has acted on this trip, it does not know of servers to wake.
        undone = yields and not vitals.waking and trip.since != now
        trip.undone_at = (trip.undone_at or now) if undone else None
        if breached and trip.undone_at and now - trip.undone_at >= _TIME_TO_HELP and not trip.unhelped_at:
            trip.unhelped_at = now
            logger.warning("guard: %swaking every server did not help", self._for)
        return yields

    def _report(self, watches: list[Sign], kept_share: float, acts: bool) -> GuardReport:
        memory, trip = self._memory, self._memory.trip
        report = GuardReport(in_shadow=not acts, watches=list(watches), trusted_share=self.trust.share)
        if trip is None:
            return report
        change = trip.change
        return report.replace(
            in_shadow=not (acts or (self._tripped and trip.acts)),
            tripped=self._tripped,
            releasing=kept_share > 0,
            unhelped=bool(memory.signs and trip.unhelped_at),
            since=trip.since,
            cause=trip.cause,
            breached=trip.breached or ["errors"],
            last_change=change.words[:MAX_SENTENCE_LENGTH] if change else None,
            last_change_at=change.time if change else None,
            last_change_lever=change.lever if change else None,
            trips=memory.trips,
        )

    @property
    def degraded(self) -> list[str]:
        report, causes = self.report, []
        if report.in_shadow:
            return []
        if report.tripped:
            causes.append(f"guard: tripped, since {self._for}{report.cause}")
        if report.unhelped:
            causes.append(f"guard: {self._for}waking every server did not help, so the cause may lie outside tidewatt")
        if report.trusted_share < 1:
            causes.append(
                f"guard: {self._for}breaches came back when servers stopped, so the calibrated rate looks too high, "
                f"and only {report.trusted_share:.0%} of it is counted on"
            )
        if self._unread:
            causes.append(f"{self._for}the guard cannot read {listed(self._unread)}, so no server will stop")
        return causes


def _widen(trip: Trip, breached: Mapping[Sign, str]) -> None:
    """Add a new kind of breach to the trip, and judge afresh whether waking helps."""
    trip.cause = "; ".join(breached.values())[:MAX_SENTENCE_LENGTH]
    trip.breached = sorted(breached)
    trip.undone_at = trip.unhelped_at = None
