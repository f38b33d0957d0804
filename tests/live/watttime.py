"""A mock of WattTime, after its documentation."""

import base64

from live.harness import HOUR, MINUTE, NOON, SECRET, span, times


class WattTime:
    """The marginal signal is 1,000 lb/MWh on each hour's mean. The average one is hourly, and 72 hours late."""

    def __init__(self, units="lbs_co2_per_mwh", now=lambda: NOON):
        self.units, self.now, self.logins = units, now, 0
        self.token = None

    def __call__(self, request):
        if request.path == "/login":
            if request.headers["Authorization"] != f"Basic {base64.b64encode(f'sre:{SECRET}'.encode()).decode()}":
                return 403, None
            self.logins += 1
            self.token = f"token-{self.logins}"
            return {"token": self.token}
        if request.headers["Authorization"] != f"Bearer {self.token}":
            return 401, {"error": "Unauthorized"}
        average = request.query["signal_type"] == "co2_aoer"
        meta = {"units": self.units, "data_point_period_seconds": 3600 if average else 300, "warnings": []}
        if request.path == "/v3/forecast":
            if average:
                return 400, {"error": "co2_aoer has no forecast"}
            start, end = NOON, NOON + int(request.query["horizon_hours"]) * HOUR
            meta["generated_at"] = NOON.isoformat()
        else:
            start, end = span(request)
        if average:
            values = {t: 1000 + 10 * t.hour for t in times(start, min(end, self.now() - 72 * HOUR))}
        else:
            values = {t: 900 + 200 * (t.minute >= 30) for t in times(start, end, 5 * MINUTE)}
        return {"data": [{"point_time": t.isoformat(), "value": value} for t, value in values.items()], "meta": meta}


def watttime_settings(mock, signal="marginal"):
    account = {"username": "sre", "password": {"file": "secret"}}
    return {"provider": "watttime", "url": mock.url, "signal": signal, "region": "X"} | account
