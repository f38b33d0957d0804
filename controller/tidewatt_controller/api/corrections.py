"""The routes that correct the ledger, and list its corrections."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query

from tidewatt_controller.api.access import Access
from tidewatt_controller.coordinator import Coordinator
from tidewatt_models.base import Flag, Name
from tidewatt_models.ledger.corrections import Correction, CorrectionList, CorrectionRequest
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.openapi import faults, takes


class CorrectionBody(CorrectionRequest):
    dry_run: Flag = False  # in the body, where a misspelt key is refused


def correction_routes(coordinator: Coordinator, access: Access) -> APIRouter:
    router = APIRouter()

    @router.post("/v1/ledger/corrections", dependencies=access.operator, openapi_extra=takes(CorrectionBody))
    def correct(body: Body) -> Correction:
        """Correct booked rows with `readings`, in which null means missing, or `revert` them to their first figures.

        The reply has an `id` if the correction was stored. It is not `finished` while savings are being recomputed.
        """
        fields = dict(CorrectionBody.parse(body, "the correction"))
        dry_run = fields.pop("dry_run")
        return coordinator.store.correct(CorrectionRequest(**fields), coordinator.clock.now(), dry_run=dry_run)

    @router.get("/v1/ledger/corrections", dependencies=access.readers, responses=faults(404))
    def corrections(
        site: Name | None = None,
        number: Annotated[int | None, Query(alias="id", ge=1, le=2**31)] = None,
    ) -> CorrectionList:
        """The ledger's corrections, oldest first. With `id`, only that one, with each changed figure in `rows`."""
        found = coordinator.store.corrections(number)
        if number is not None and not found:
            raise HTTPException(404, f"there is no correction {number}")
        return CorrectionList(corrections=[one for one in found if site in (None, one.site)])

    return router
