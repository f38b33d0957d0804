"""Comparing what the database has summed with the rows that it holds."""

import pytest

from tidewatt_controller.api.ledger_csv import HEADER, as_csv, csv_lines
from tidewatt_models.ledger.summary import summary_of


def flat(value, place=""):
    if not isinstance(value, dict | list | tuple):
        return {place: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {key: leaf for name, part in parts for key, leaf in flat(part, f"{place}.{name}").items()}


def table(store, site=None, start=None, end=None):
    return HEADER + "".join(map(csv_lines, store.ledger.columns(site, start, end)))


def assert_sums_follow_from_rows(store, site=None, start=None, end=None):
    rows = store.ledger.rows(site, start, end)
    summed, expected = (
        one.model_dump(mode="json") for one in (store.ledger.summary(site, start, end), summary_of(rows))
    )
    assert flat(summed) == pytest.approx(flat(expected), abs=1e-9)
    assert table(store, site, start, end) == as_csv(rows)
