"""The ledger's routes."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import HTMLResponse, StreamingResponse
from starlette.concurrency import run_in_threadpool

from tidewatt_controller.api.ledger_csv import HEADER, SERVICE_HEADER, csv_lines, service_csv_lines
from tidewatt_controller.audit import page as audit_page
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.store.ledger import Ledger, Window
from tidewatt_models.base import Name, Time
from tidewatt_models.errors import InputError
from tidewatt_models.ledger.rows import DamagedRow, LedgerPage, LedgerRow
from tidewatt_models.ledger.scope2 import Scope2Report
from tidewatt_models.ledger.services import ServiceSummary, ShareSubtotals, service_summary_from
from tidewatt_models.ledger.summary import LedgerSummary
from tidewatt_runtime.http.openapi import faults

MAX_LEDGER_ROWS = 50_000
MAX_STREAMS = 16  # each holds a page; more wait until one ends
_OPENINGS = {"saving": {"opening"}, "estimate": {"opening"}}
_TRY_LATER = "rows from before the upgrade are still being summed; try again later"
_STILL_SUMMING: dict[int | str, dict[str, Any]] = {
    409: faults(404)["404"] | {"description": "Rows from before an upgrade are still being summed."}
}


class CsvResponse(StreamingResponse):
    media_type = "text/csv"


def ledger_routes(coordinator: Coordinator) -> APIRouter:
    router = APIRouter()
    one_thread = asyncio.Semaphore()  # for all readers together, so that they never crowd out reports
    places = asyncio.Semaphore(MAX_STREAMS)

    async def place() -> AsyncIterator[None]:
        async with places:
            yield

    async def streamed(parts: Iterator[str]) -> AsyncIterator[str]:
        """The first part is made at once, so that a failure there still gets its status."""

        async def next_part() -> str | None:
            async with one_thread:
                return await run_in_threadpool(next, parts, None)

        async def body(part: str | None) -> AsyncIterator[str]:
            while part is not None:
                yield part
                part = await next_part()

        return body(await next_part())

    @router.get("/v1/ledger", dependencies=[Depends(place)], response_model=LedgerPage)
    async def ledger(
        site: Name | None = None,
        start: Time | None = None,
        end: Time | None = None,
        limit: Annotated[int, Query(ge=1, le=MAX_LEDGER_ROWS)] = MAX_LEDGER_ROWS,
        opening: bool = True,
    ) -> Response:
        """The ledger's rows as `steps`, one for each site and step, oldest first.

        `limit` keeps the newest rows, and `truncated` says whether any were left out. `opening=false` leaves out each
        saving's `opening`, which lists all waiting work. `damaged` names any stored rows that cannot be read.
        """
        booked = coordinator.store.ledger
        window = await run_in_threadpool(booked.window, site, start, end, limit)
        return StreamingResponse(await streamed(_json(booked, window, opening)), media_type="application/json")

    @router.get("/v1/ledger.csv", dependencies=[Depends(place)], response_class=CsvResponse)
    async def table(
        site: Name | None = None,
        start: Time | None = None,
        end: Time | None = None,
        limit: Annotated[int | None, Query(ge=1, le=MAX_LEDGER_ROWS)] = None,
    ) -> Response:
        """The ledger's rows as CSV, of any length. It is refused, not cut, if there are more rows than a `limit`."""
        booked = coordinator.store.ledger
        if (await run_in_threadpool(booked.window, site, start, end, limit)).truncated:
            raise InputError(f"there are more than {limit:,} rows; give a shorter period, or no limit")
        parts = _joined(HEADER, map(csv_lines, booked.columns(site, start, end)))
        return CsvResponse(await streamed(parts), headers={"Content-Disposition": 'attachment; filename="ledger.csv"'})

    @router.get("/v1/ledger/summary", responses=_STILL_SUMMING)
    def summary(site: Name | None = None, start: Time | None = None, end: Time | None = None) -> LedgerSummary:
        """The sums of a period, for each site and for all, as `tidewatt ledger --json` prints them.

        The reply is 409 while rows of the period from before an upgrade are still being summed.
        """
        if (sums := coordinator.store.ledger.summary(site, start, end)) is None:
            raise HTTPException(409, _TRY_LATER)
        return sums

    @router.get("/v1/ledger/scope2", responses=_STILL_SUMMING)
    def scope2(site: Name | None = None, start: Time | None = None, end: Time | None = None) -> Scope2Report:
        """Location-based Scope 2 emissions by site and month, with their factors, gaps and corrections.

        `start` and `end` must be whole hours.
        """
        report = coordinator.store.ledger.scope2(site, (start, end), coordinator.sites(), coordinator.clock.now())
        if report is None:
            raise HTTPException(409, _TRY_LATER)
        return report

    @router.get("/v1/ledger/scope2.html", response_class=HTMLResponse, responses=_STILL_SUMMING)
    def scope2_page(site: Name | None = None, start: Time | None = None, end: Time | None = None) -> HTMLResponse:
        """The Scope 2 report as a page for an auditor."""
        return HTMLResponse(audit_page.render(scope2(site, start, end)), headers=audit_page.HEADERS)

    @router.get("/v1/ledger/services", dependencies=[Depends(place)])
    async def services(site: Name | None = None, start: Time | None = None, end: Time | None = None) -> ServiceSummary:
        """Each service's carbon, carbon per request and added latency in a period, at each site and at all."""
        parts, subtotals = coordinator.store.ledger.shares(site, start, end), ShareSubtotals()

        def add_a_part() -> bool:
            subtotals.add((part := next(parts, None)) or [])
            return part is not None

        while True:
            async with one_thread:
                if not await run_in_threadpool(add_a_part):
                    return await run_in_threadpool(service_summary_from, subtotals)

    @router.get("/v1/ledger/services.csv", dependencies=[Depends(place)], response_class=CsvResponse)
    async def service_table(site: Name | None = None, start: Time | None = None, end: Time | None = None) -> Response:
        """Each service's share of each step, as CSV of any length."""
        booked = coordinator.store.ledger
        parts = _joined(SERVICE_HEADER, map(service_csv_lines, booked.pages(booked.window(site, start, end, None))))
        headers = {"Content-Disposition": 'attachment; filename="services.csv"'}
        return CsvResponse(await streamed(parts), headers=headers)

    return router


def _json(booked: Ledger, window: Window, opening: bool) -> Iterator[str]:
    """The JSON of a LedgerPage, in parts that can be streamed."""
    damaged: list[dict[str, Any]] = []

    def text(page: list[LedgerRow | DamagedRow]) -> str:
        """One page's rows as JSON. As a function, it frees the parsed rows before we wait for a slow reader."""
        damaged.extend(row.model_dump(mode="json") for row in page if isinstance(row, DamagedRow))
        exclude = None if opening else _OPENINGS
        return ",".join(row.model_dump_json(exclude=exclude) for row in page if isinstance(row, LedgerRow))

    texts = filter(None, map(text, booked.pages(window)))
    yield from _joined('{"steps":[', ("," * bool(number) + part for number, part in enumerate(texts)))
    rest = {"truncated": window.truncated} | ({"damaged": damaged} if damaged else {})
    yield "]," + json.dumps(rest, separators=(",", ":")).removeprefix("{")


def _joined(head: str, parts: Iterator[str]) -> Iterator[str]:
    """`head` and then the `parts`. The first part is read before `head` is sent, so that it can still fail."""
    yield head + next(parts, "")
    yield from parts
