"""What a site's guard has seen of its errors, its latency and its pods, and what it does about them."""

from typing import Annotated

from pydantic import Field

from tidewatt_models.base import Count, Flag, Name, Record, Share, Time

MAX_SENTENCE_LENGTH = 500

Sentence = Annotated[str, Field(max_length=MAX_SENTENCE_LENGTH)]


class GuardReport(Record):
    in_shadow: Flag = False  # no lever is in control, so it only says when it would have tripped
    watches: list[Name] = Field(default_factory=list, max_length=8)  # of `errors`, `latency` and `pods`, as read now
    tripped: Flag = False  # a limit is breached, or was within the hold
    releasing: Flag = False  # the hold is over, and servers stop again a few at a time
    unhelped: Flag = False  # every change has been undone, and the breach goes on
    since: Time | None = None  # when it last tripped
    cause: Sentence | None = None  # of that trip, such as "12% of requests fail, and the limit is 1%"
    breached: list[Name] = Field(default_factory=list, max_length=8)  # at that trip, named as in `watches`
    last_change: Sentence | None = None  # what tidewatt changed last before that trip
    last_change_at: Time | None = None
    last_change_lever: Name | None = None  # `servers`, `routing`, `batch` or `battery`
    trips: Count = 0  # since the agent's state was made
    trusted_share: Share = 1.0  # of the calibrated rate; below 1 once breaches have followed stops more than once
