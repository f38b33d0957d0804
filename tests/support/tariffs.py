"""Utilities' published tariffs, from the reference data."""

import csv
from collections import defaultdict

from tidewatt_models.formats.tariff import Tariff

DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def published(reference, utility):
    """The price outside all periods is so high that an hour which none holds would show."""
    with (reference / "data/tariffs/us_industrial_2021.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["utility"].startswith(utility)]
    keys, charges = {"currency": "USD", "price_per_kwh": 999, "periods": []}, defaultdict(lambda: {"periods": []})
    for row in rows:
        price = float(row["charge_usd"])
        if row["type"] == "customer":
            keys["fixed_per_month"] = price
            continue
        hours = {
            "start": f"{int(row['hour_start']):02}:00",
            "end": f"{int(row['hour_end']):02}:00",
            "days": DAYS[int(row["weekday_start"]) : int(row["weekday_end"]) + 1],
            "months": list(range(int(row["month_start"]), int(row["month_end"]) + 1)),
        }
        owner = keys if row["type"] == "energy" else charges[row["period"]]
        if float(row["tier_from_kw_or_kwh"]):
            owner["tiers"] = [price]
        elif owner is keys:
            keys["periods"].append(hours | {"price_per_kwh": price})
        else:
            owner.update(name=row["period"], price_per_kw=price, periods=[*owner["periods"], hours])
    return Tariff.parse(keys | {"demand_charges": list(charges.values())}, "tariff")
