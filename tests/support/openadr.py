"""A mock of an OpenADR 3.1 server. benchmarks/openadr_mock.py checks it against the official OpenAPI file."""

from urllib.parse import parse_qs

CLIENT, SECRET = "site-7", "s3cret +/value"
ISSUED = "2026-01-05T11:30:00Z"
LIMIT, SUBSCRIPTION = "IMPORT_CAPACITY_LIMIT", "IMPORT_CAPACITY_SUBSCRIPTION"


def stored(kind, id_):
    return {"id": id_, "objectType": kind, "createdDateTime": ISSUED, "modificationDateTime": ISSUED}


def in_units(kind, units):
    return [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": units}] if units else None


def interval(values, kind=LIMIT, number=0, **period):
    own = {"intervalPeriod": period} if period else {}
    return {"id": number, "payloads": [{"type": kind, "values": values}]} | own


def event(id_, *values, start="2026-01-05T13:00:00Z", each="PT1H", kind=LIMIT, units="KW", **more):
    """One interval for each value."""
    return stored("EVENT", id_) | {
        "programID": "p1",
        "payloadDescriptors": in_units(kind, units),
        "intervalPeriod": {"start": start, "duration": each},
        "intervals": [interval([value], kind, number) for number, value in enumerate(values)],
        **more,
    }


class Vtn:
    """An `answer` for `mock_server`."""

    def __init__(self):
        self.programs = [stored("PROGRAM", "p1") | {"programName": "Flex"}]
        self.events, self.tokens, self.token_url, self.most = [], [], None, 50

    def __call__(self, request):
        if request.path == "/auth/server":
            return {"tokenURL": self.token_url or f"http://{request.headers['Host']}/auth/token"}
        if request.path == "/auth/token":
            form = parse_qs(request.body.decode())
            if (form["client_id"], form["client_secret"]) != ([CLIENT], [SECRET]):
                return 401, {"title": "Unauthorized", "status": 401, "detail": request.body.decode()}
            self.tokens.append(f"token-{len(self.tokens)}-{id(form)}")
            return {"access_token": self.tokens[-1], "token_type": "Bearer", "expires_in": 3600}
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return 401, {"title": "Unauthorized", "status": 401, "detail": request.headers.get("Authorization", "")}
        query, objects = request.query, {"/programs": self.programs, "/events": self.events}[request.path]
        target, skip = query.get("targets"), int(query["skip"])
        found = [one for one in objects if (target in (one.get("targets") or ()) if target else not one.get("targets"))]
        found = [one for one in found if query.get("programID") in (None, one.get("programID"))]
        return found[skip : skip + min(self.most, int(query["limit"]))]
