"""A quote: the deepest limit that a site can promise the grid for a time, without touching its SLA.

It follows the agent's levers in slots of five minutes, under loads above their forecast and with little PV.
"""

from tidewatt_models.flex.quotes import priced, quote

__all__ = ["priced", "quote"]
