"""A large fleet's `up` is much the same in each cycle, so only the samples that differ are parsed again."""

import re
from itertools import compress, count
from operator import ne

from tidewatt_models.base import Floats

_BEFORE_NUMBER = re.compile(rb'"value":\[[\d.]+,"')  # no JSON string can hold this, as its quotes would be escaped
_NUMBER = re.compile(rb"-?\d+(\.\d+)?")


def cut_at_samples(body: bytes) -> list[bytes]:
    """An instant vector without its time. Each piece after the first begins with a sample's number."""
    found = _BEFORE_NUMBER.search(body)
    return body.split(found[0]) if found else [body]


def updated(values: Floats, before: list[bytes], after: list[bytes]) -> Floats | None:
    """The samples of the reply `after`, from the `values` of `before`. None unless only plain numbers differ."""
    if not len(values) + 1 == len(before) == len(after) or before[0] != after[0]:
        return None
    values = values.copy()
    for place in compress(count(), map(ne, before, after)):
        number, _, rest = after[place].partition(b'"')
        if rest != before[place].partition(b'"')[2] or not _NUMBER.fullmatch(number):
            return None
        values[place - 1] = float(number)
    return values
