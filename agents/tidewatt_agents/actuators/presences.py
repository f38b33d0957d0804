"""The status of a drain's servers as arrays, with a row for each server."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from itertools import repeat
from operator import attrgetter, is_not

import numpy as np

from tidewatt_agents.actuators.protocols import Presence
from tidewatt_agents.servers import ServerIndex
from tidewatt_models.fleet.inventory import Flags

COLUMNS = tuple(field.name for field in fields(Presence))
_ABSENT = Presence(open=False, healthy=False)


class _Bits(dict[tuple[object, ...], int]):
    def __missing__(self, flags: tuple[object, ...]) -> int:
        return self.setdefault(flags, sum(1 << place for place, flag in enumerate(flags) if flag))


@dataclass(frozen=True, eq=False)
class Presences(Mapping[str, Presence]):
    """A drain's answer as arrays. Every flag is false for a server that is not `known`."""

    index: ServerIndex
    known: Flags
    open: Flags
    healthy: Flags
    busy: Flags
    held: Flags
    protected: Flags

    @classmethod
    def of(cls, answer: Mapping[str, Presence], index: ServerIndex) -> "Presences":
        """Any drain's answer, for the servers of `index`."""
        if isinstance(answer, Presences) and answer.index.matches(index):
            return answer
        seen = list(map(answer.get, index.names, repeat(_ABSENT)))
        known = np.fromiter(map(is_not, seen, repeat(_ABSENT)), bool, len(seen))
        # One pass, with no Python code for each server: its flags become the bits of a number.
        bits = np.fromiter(map(_Bits().__getitem__, map(attrgetter(*COLUMNS), seen)), np.uint8, len(seen))
        return cls(index, known, *((bits & (1 << place)) > 0 for place in range(len(COLUMNS))))

    def __getitem__(self, name: str) -> Presence:
        row = self.index.rows[name]
        if not self.known[row]:
            raise KeyError(name)
        return Presence(*(bool(getattr(self, column)[row]) for column in COLUMNS))

    def __iter__(self) -> Iterator[str]:
        return iter(self.index.named(self.known))

    def __len__(self) -> int:
        return int(np.count_nonzero(self.known))
