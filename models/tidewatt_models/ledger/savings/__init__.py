"""What a step saved, against the same step with tidewatt having done nothing. docs/ledger.md gives the rules."""

from tidewatt_models.ledger.savings.account import Account
from tidewatt_models.ledger.savings.fleet import COUNTERFACTUAL, Figures, Saving, savings_of
from tidewatt_models.ledger.savings.kinds import KINDS, PREFIXES, Kind, record_of_kind
from tidewatt_models.ledger.savings.site import NOT_RECORDED, SiteStep

__all__ = [
    "COUNTERFACTUAL",
    "KINDS",
    "NOT_RECORDED",
    "PREFIXES",
    "Account",
    "Figures",
    "Kind",
    "Saving",
    "SiteStep",
    "record_of_kind",
    "savings_of",
]
