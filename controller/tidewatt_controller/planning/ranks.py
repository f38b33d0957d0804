"""The epoch and the number of the next plan, which must rank above whatever an agent holds."""

from datetime import datetime

from tidewatt_models.errors import InputError

Rank = tuple[int, int]


class Ranks:
    def __init__(self, epoch: int, last_id: int) -> None:
        """No plan in the store has this `epoch`."""
        self.epoch = epoch
        self._last_id = last_id
        self._served: dict[str, Rank] = {}

    def next(self) -> Rank:
        self._last_id += 1
        return self.epoch, self._last_id

    def note_served(self, site: str, rank: Rank) -> None:
        self._served[site] = max(rank, self._served.get(site, rank))

    def move_past(self, site: str, held: Rank, now: datetime) -> bool:
        """Whether `held` shows that the store is older than the agent's memory, so that a new plan is needed.

        A plan of our epoch that we never served is from a history that the store has lost, even if we have issued a
        plan of the very same rank.
        """
        foreign = held[0] >= self.epoch and held > self._served.get(site, (0, 0))
        if not foreign and held[1] <= self._last_id:
            return False
        # A restore sets the epoch to the time. The limit grows with that, so no site can use up all the ranks.
        if max(held) > 2 * now.timestamp():
            raise InputError(f"highest_rank {list(held)} is beyond any plan's; the agent's agent.json may be damaged")
        self.epoch = held[0] + 1 if foreign else self.epoch
        self._last_id = max(self._last_id, held[1])
        return True
