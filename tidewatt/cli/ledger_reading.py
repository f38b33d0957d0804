"""Fetching a period's sums and its CSV, in memory that does not grow with the period."""

from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile

from tidewatt.cli.remote import Remote
from tidewatt_controller.api.ledger_csv import HEADER, csv_lines
from tidewatt_models.errors import InputError
from tidewatt_models.ledger.columns import columns_of
from tidewatt_models.ledger.paging import pages, period_query
from tidewatt_models.ledger.services import ServiceSummary
from tidewatt_models.ledger.summary import LedgerSummary, Subtotals, summary_from
from tidewatt_runtime.files.text import replacing

_NO_SUMS = (404, 409)  # from version 0.1, and while rows from before an upgrade are being summed


def read_ledger(
    remote: Remote, site: str | None, start: datetime | None, end: datetime | None, csv: Path | None
) -> LedgerSummary:
    """Fetch a period's sums, and write its rows to `csv` once all have come. With no rows, `csv` is left alone."""
    reply = remote.call("GET", "/v1/ledger/summary", _NO_SUMS, params=period_query(site, start, end))
    if reply.status in _NO_SUMS:
        return _from_rows(remote, site, start, end, csv)
    summary = LedgerSummary.parse(reply.json(), "the coordinator's sums", tolerant=True)
    if csv and summary.signals:
        with replacing(csv) as file:
            remote.call("GET", "/v1/ledger.csv", params=period_query(site, start, end), into=file)
    return summary


def read_services(
    remote: Remote, site: str | None, start: datetime | None, end: datetime | None, csv: Path | None
) -> ServiceSummary:
    """Write the services' shares to `csv`, which is replaced only once the whole table has come."""
    reply = remote.call("GET", "/v1/ledger/services", (404,), params=period_query(site, start, end))
    if reply.status == 404:
        raise InputError("the coordinator keeps no figures by service; upgrade it")
    if csv:
        with replacing(csv) as file:
            remote.call("GET", "/v1/ledger/services.csv", params=period_query(site, start, end), into=file)
    return ServiceSummary.parse(reply.json(), "the coordinator's sums by service", tolerant=True)


def _from_rows(
    remote: Remote, site: str | None, start: datetime | None, end: datetime | None, csv: Path | None
) -> LedgerSummary:
    """Pages come newest first, so their lines wait on disk to be put in order."""
    subtotals, places = Subtotals(), []
    with ExitStack() as stack:
        waiting = stack.enter_context(TemporaryFile(dir=csv.parent)) if csv else None
        for page in pages(lambda query: remote.get("/v1/ledger", params=query), site, start, end):
            rows = [columns_of(row) for row in page]
            for row in rows:
                subtotals.add(row)
            if waiting:
                places.append((waiting.tell(), waiting.write(csv_lines(rows).encode())))
        summary = summary_from(subtotals)
        if csv and waiting and summary.signals:
            file = stack.enter_context(replacing(csv))
            file.write(HEADER.encode())
            for offset, size in reversed(places):
                waiting.seek(offset)
                file.write(waiting.read(size))
    return summary
