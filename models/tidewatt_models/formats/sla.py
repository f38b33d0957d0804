"""The rate of violations that the operator accepts, which sets headroom and confidence."""

from typing import Annotated

from pydantic import Field

from tidewatt_models.base import Record, Share
from tidewatt_models.formats.problem import Reserve


class Sla(Record):
    """The service level that the operator asks for."""

    violation_share: Annotated[Share, Field(ge=1e-6, le=0.5)] = 0.001
    """The share of time in which load that cannot yield may exceed the serving capacity. It sets the headroom for
    surges and the reserve's confidence.
    """

    def calibrated(self, reserve: Reserve) -> Reserve:
        """`reserve`, with a confidence that fits this rate unless the operator gave one.

        When demand is steady, headroom shrinks to nothing and failures alone decide the rate.
        """
        if "confidence" in reserve.model_fields_set:
            return reserve
        return reserve.replace(confidence=1 - self.violation_share / 2)
