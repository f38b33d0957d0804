"""Units of carbon intensity, power, energy and price, as files and feeds spell them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, TypeVar, cast

import numpy as np
import pandas as pd

from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError

Values = TypeVar("Values", float, list[float], Floats, "pd.Series[float]")

_GRAMS = {"g": 1.0, "gram": 1.0, "kg": 1e3, "t": 1e6, "tonne": 1e6, "lb": 453.59237, "pound": 453.59237}
_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SYMBOLS = {"$": "usd", "€": "eur", "£": "gbp", "¢": "cent"}
_CURRENCIES = "usd|eur|gbp|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|jpy|cny|inr|brl|sgd|zar|krw|mxn"
_ENERGY = r"(?P<prefix>[kmg]?)wh\b"
_GAS = r"(?: ?co ?2[ -]?(?:eq|e)?\.?)?"
_INTENSITY = re.compile(rf"\b(?P<mass>{'|'.join(_GRAMS)})s?{_GAS}[/ ]{_ENERGY}")
_PRICE = re.compile(rf"(?:\b(?P<currency>{_CURRENCIES})[/ ]|\b(?P<cents>cents?|ct|c|pence|p)/|^/|\bprice[/ ]){_ENERGY}")
_POWER = re.compile(r"(?<!/)\b(?P<prefix>[kmg]?)w(?P<hours>h)?\b(?!/)")
_IN_WORDS = re.compile(r"\b(kilo|mega|giga)?watts?([- ]?hours?)?\b")
_EXAMPLES = "g/kWh, kg/MWh, lb/MWh, W, kW, MW, kWh, MWh, USD/MWh or EUR/kWh"


@dataclass(frozen=True)
class Unit:
    kind: Literal["intensity", "power", "energy", "price"]
    name: str
    standard: str  # what tidewatt computes in
    factor: float  # one of this unit, in the standard unit


def find_unit(text: str) -> Unit | None:
    """The unit within a column's name, such as `price_usd_per_mwh` or `AC System Output (W)`."""
    match = _search(_plain(text))
    return _unit(match) if match else None


def is_per_energy(text: str) -> bool:
    """Whether `text` speaks of something per kWh or MWh, in a known unit or not."""
    return re.search(f"/{_ENERGY}", _plain(text)) is not None


def parse_unit(text: str) -> Unit:
    plain = _plain(text)
    match = _search(plain)
    if match is None or match[0] != plain:
        raise InputError(f"the unit {text[:60]!r} is not known; use one such as {_EXAMPLES}")
    return _unit(match)


def convert(values: Values, unit: str, to: str) -> Values:
    """`values` in another unit of the same kind. A price keeps its currency; `to="/kWh"` accepts any."""
    source, target = parse_unit(unit), parse_unit(to)
    any_currency = source.kind == target.kind == "price" and "/kWh" in (source.standard, target.standard)
    if source.standard != target.standard and not any_currency:
        raise InputError(f"{source.name} cannot be converted to {target.name}")
    factor = source.factor / target.factor
    if isinstance(values, list):
        return cast(Values, (np.asarray(values, dtype=float) * factor).tolist())
    return values * factor


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:500]).casefold().replace("_", " ")
    for symbol, currency in _SYMBOLS.items():
        text = text.replace(symbol, f" {currency}")
    text = _IN_WORDS.sub(lambda unit: f"{(unit[1] or '')[:1]}w{'h' if unit[2] else ''}", text)
    text = re.sub(r" ?(?:\bper\b|/) ?", "/", " ".join(text.split()))
    return re.sub(r"\b([km]) (?=wh?\b)", r"\1", text)  # "k Wh", from a tool that splits words at capitals


def _search(plain: str) -> re.Match[str] | None:
    return _INTENSITY.search(plain) or _PRICE.search(plain) or _POWER.search(plain)


def _unit(match: re.Match[str]) -> Unit:
    prefix = match["prefix"]
    watts, kilo = f"{prefix if prefix == 'k' else prefix.upper()}W", _KILO[prefix]
    if match.re is _INTENSITY:
        return Unit("intensity", f"{match['mass']}/{watts}h", "g/kWh", _GRAMS[match["mass"]] / kilo)
    if match.re is _PRICE:
        currency = (match["currency"] or "").upper()
        name = f"{match['cents'] or currency}/{watts}h"
        return Unit("price", name, f"{currency}/kWh", (0.01 if match["cents"] else 1) / kilo)
    return Unit("energy", f"{watts}h", "kWh", kilo) if match["hours"] else Unit("power", watts, "kW", kilo)
