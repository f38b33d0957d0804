"""The ledger's routes."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from tidewatt_controller.api.ledger_csv import as_csv
from tidewatt_controller.coordinator import Coordinator
from tidewatt_models.base import Name, Time
from tidewatt_models.errors import InputError
from tidewatt_models.ledger.rows import LedgerPage

MAX_LEDGER_ROWS = 50_000


class CsvResponse(Response):
    media_type = "text/csv"


def ledger_routes(coordinator: Coordinator) -> APIRouter:
    router = APIRouter()

    @router.get("/v1/ledger")
    def ledger(
        site: Name | None = None,
        start: Time | None = None,
        end: Time | None = None,
        limit: Annotated[int, Query(ge=1, le=MAX_LEDGER_ROWS)] = MAX_LEDGER_ROWS,
    ) -> LedgerPage:
        """Realised carbon and savings for each site and step, oldest first."""
        rows = coordinator.store.ledger.rows(site, start, end, limit + 1)
        return LedgerPage(steps=rows[-limit:], truncated=len(rows) > limit)

    @router.get("/v1/ledger.csv", response_class=CsvResponse)
    def table(page: Annotated[LedgerPage, Depends(ledger)]) -> Response:
        """The same as a table. It is refused, not cut, if there are more rows than `limit`."""
        if page.truncated:
            raise InputError(
                f"there are more than {len(page.steps):,} rows; give a shorter period, or use `tidewatt ledger`"
            )
        return CsvResponse(as_csv(page.steps), headers={"Content-Disposition": 'attachment; filename="ledger.csv"'})

    return router
