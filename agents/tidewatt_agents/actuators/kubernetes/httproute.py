"""The weights of a Gateway API HTTPRoute, which has a backendRef for each other site beside those at home."""

import hashlib
import json
import re
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from tidewatt_agents.actuators.calls import successful
from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api, ApiSettings, part
from tidewatt_agents.actuators.kubernetes.route_status import Rollout, RouteStatus
from tidewatt_agents.actuators.kubernetes.route_weights import LEAST_HOME_WEIGHT, Change, Rule, Weights
from tidewatt_agents.actuators.protocols import DriverError, Leg
from tidewatt_models.base import Name, NonNegative, PlainName, Positive

_GROUP = "gateway.networking.k8s.io"
_ORIGINAL = PREFIX + "original-weights"  # kept on the route, so that it can be restored without our state
_CHANGES = TypeAdapter(list[Change])
_POLL_SECONDS = 0.2
_GITOPS = {"argocd": "Argo CD", "kustomize-controller": "Flux", "helm": "Helm"}  # by how a field manager's name begins


def _distinct(backends: dict[str, str]) -> dict[str, str]:
    if odd := [name for name in backends.values() if not re.fullmatch(r"([^/\s]+/)?[^/\s]+", name)]:
        raise ValueError(f"{odd[0]!r} should be a backendRef's name, or its namespace/name")
    if shared := [name for name, count in Counter(backends.values()).items() if count > 1]:
        raise ValueError(f"{shared[0]!r} cannot lead to more than one site")
    return backends


class HttpRouteSettings(ApiSettings):
    """Sets the weights of a Gateway API HTTPRoute.

    Shares are rounded down by less than 1%, and the local backendRefs keep at least 1/256. Their weights keep their
    proportions, and are never written if they add up to between 100 and 3,900, so a canary tool can own them. No share
    rises while `ResolvedRefs` is false, and nothing is written while a rule gives the local site no weight.

    The agent sets the weights again if somebody else changes the shares, so pause the site to take over. Your own
    weights are kept in the annotation `tidewatt/original-weights`, from which a pause restores them.
    """

    driver: Literal["httproute"]
    """Selects this driver."""
    namespace: PlainName
    """The route's namespace."""
    route: PlainName
    """The route's name."""
    backends: Annotated[dict[PlainName, Name], Field(min_length=1), AfterValidator(_distinct)]
    """The backendRef that leads to each other site, as `name` or `namespace/name`. All others count as local. A rule
    that has one of these must have all of them, and the requests of other rules stay at this site."""
    settle_seconds: NonNegative = 5.0
    """How long the gateway's proxies take to use a change that its controller has accepted. Until then, both sites keep
    the servers for both the old and the new weights. Raise it for a slow gateway."""
    accept_seconds: Positive = 120.0
    """How long a gateway may take to accept a change before the router counts as unreadable."""


class HttpRouter:
    def __init__(self, settings: HttpRouteSettings, site: str) -> None:
        self._api = Api(settings)
        self._settings = settings
        self._path = f"/apis/{_GROUP}/v1/namespaces/{part(settings.namespace)}/httproutes/{part(settings.route)}"
        self._backends = {
            to: name if "/" in name else f"{settings.namespace}/{name}"
            for to, name in settings.backends.items()
            if to != site
        }
        self._rollout = Rollout(settings.settle_seconds, settings.accept_seconds)
        self._seen: Any = None  # the route, as last read or written
        self._changes: list[Change] = []  # in case a tool drops the annotation, and keeps our weights

    def read(self) -> dict[str, Leg]:
        route, rules = self._get()
        unresolved, legs = RouteStatus(route).unresolved, {}
        for to, backend in self._backends.items():
            least, most = self._rollout.share_range(to, time.monotonic())
            legs[to] = Leg(
                share=fmean(rule.share(to) for rule in rules),
                up=not any(_mentions(text, backend) for text in unresolved),
                share_range=(least, most) if least < most or unresolved else None,
            )
        return legs

    def route(self, shares: Mapping[str, float]) -> None:
        before = self._seen
        route, rules = self._get()
        if before and before["spec"] != route["spec"]:
            raise DriverError("somebody else has edited the HTTPRoute since it was read")
        if closed := [rule for rule in rules if not any(rule.home.values())]:
            raise DriverError(f"somebody else has given home no weight in {_place(closed[0])}, so it is left alone")
        # A gateway may name only the first backendRef that it cannot resolve, so while there is one no share rises.
        unresolved = RouteStatus(route).unresolved
        allowed = {to: shares.get(to, 0.0) for to in self._backends}
        if unresolved:
            allowed = {to: min(share, *(rule.share(to) for rule in rules)) for to, share in allowed.items()}
        earlier = self._stored_changes(route)
        changes = [
            Change(matches=rule.matches, original=rule.without(earlier), written=rule.for_shares(allowed))
            for rule in rules
        ]
        self._write(route, rules, [change.written for change in changes], changes)
        if any(share < shares.get(to, 0.0) for to, share in allowed.items()):
            raise DriverError(f"no share rises while a backendRef is unresolved: {unresolved[0]}")

    def restore(self) -> None:
        """Put the original weights back, and raise unless the gateways accept them in time."""
        route, rules = self._get()
        if changes := self._stored_changes(route):
            self._write(route, rules, [rule.without(changes) for rule in rules], [])
            ends_at = time.monotonic() + self._settings.deadline_seconds
            while RouteStatus(self._seen).obstacle and time.monotonic() < ends_at:
                time.sleep(_POLL_SECONDS)
                self._get()
        if obstacle := RouteStatus(self._seen).obstacle:
            raise DriverError(obstacle)

    def restored_shares(self) -> dict[str, float]:
        route, rules = self._get()
        restored = [rule._replace(weights=rule.without(self._stored_changes(route))) for rule in rules]
        return {to: max(rule.share(to) for rule in restored) for to in self._backends}

    def holds_changes(self) -> bool:
        return self._seen is not None and _ORIGINAL in self._seen["metadata"].get("annotations", {})

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        route, rules = self._get()
        warnings = []
        if not self._may_patch():
            warnings.append(f"control needs the right to patch the HTTPRoute {self._settings.route!r}")
            if self._settings.mode == "control":
                raise DriverError(warnings[0])
        warnings += [f"a backendRef is unresolved: {text}" for text in RouteStatus(route).unresolved]
        managers = {one["manager"] for one in route["metadata"].get("managedFields", [])}
        for tool in sorted({tool for start, tool in _GITOPS.items() for one in managers if one.startswith(start)}):
            warnings.append(f"{tool} manages the route; make sure that it does not revert the weights")
        specs = route["spec"]["rules"]
        if local := sum(bool(spec.get("backendRefs")) for spec in specs) - len(rules):
            warnings.append(f"the weights do not act on {local} of its rules, whose requests stay at home")
        for rule in rules:
            if not any(rule.home.values()):
                warnings.append(f"{_place(rule)} gives home no weight, so no weight will be changed")
            elif len(rule.home) > 1 and sum(rule.home.values()) < LEAST_HOME_WEIGHT:
                warnings.append(f"the weights at home in {_place(rule)} will be scaled; write them as percentages")
            if specs[rule.position].get("sessionPersistence"):
                warnings.append(f"{_place(rule)} has sessionPersistence, so its sessions do not follow the weights")
        return warnings

    def _may_patch(self) -> bool:
        about = {"namespace": self._settings.namespace, "name": self._settings.route}
        question = {"resourceAttributes": about | {"group": _GROUP, "resource": "httproutes", "verb": "patch"}}
        path = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews"
        reply = successful(self._api.call("POST", path, json={"spec": question}), f"POST {path}")
        return bool(reply.json()["status"]["allowed"])

    def _get(self) -> tuple[Any, list[Rule]]:
        route = self._api.get(self._path)
        return route, self._note(route)

    def _note(self, route: Any) -> list[Rule]:
        rules = _steered_rules(route, self._backends)
        self._rollout.note(route, {to: [rule.share(to) for rule in rules] for to in self._backends}, time.monotonic())
        self._seen = route
        return rules

    def _stored_changes(self, route: Any) -> list[Change]:
        text = route["metadata"].get("annotations", {}).get(_ORIGINAL)
        try:
            return self._changes if text is None else _CHANGES.validate_json(text)
        except ValidationError:
            raise DriverError(f"the annotation {_ORIGINAL} is damaged; put your weights back, and remove it") from None

    def _write(self, route: Any, rules: list[Rule], weights: list[Weights], changes: list[Change]) -> None:
        """All rules and the annotation change together, and only if the spec is still the one that was read."""
        about = route["metadata"]
        # A controller's status changes the resourceVersion too, so that is tested only where annotations may be lost.
        unchanged = ("uid", "generation") if "annotations" in about else ("resourceVersion",)
        patch = [{"op": "test", "path": f"/metadata/{key}", "value": about[key]} for key in unchanged]
        for rule, wanted in zip(rules, weights, strict=True):
            patch += [
                {"op": "add", "path": f"/spec/rules/{rule.position}/backendRefs/{number}/weight", "value": wanted[ref]}
                for number, (ref, weight) in enumerate(rule.weights.items())
                if wanted[ref] != weight
            ]
        place = "/metadata/annotations/" + _ORIGINAL.replace("/", "~1")
        if changes:
            patch += [] if "annotations" in about else [{"op": "add", "path": "/metadata/annotations", "value": {}}]
            patch.append({"op": "add", "path": place, "value": _CHANGES.dump_json(changes).decode()})
        elif _ORIGINAL in about.get("annotations", {}):
            patch.append({"op": "remove", "path": place})
        try:
            reply = self._api.patch(self._path, patch)
        except DriverError:
            if self._get()[0]["spec"] != route["spec"]:
                raise DriverError("somebody else has edited the HTTPRoute since it was read") from None
            raise
        self._changes = changes
        self._note(reply.json())


def _steered_rules(route: Any, backends: Mapping[str, str]) -> list[Rule]:
    """The rules that lead to other sites. `backends` are namespace/name, by site."""
    rules = []
    for position, spec in enumerate(route["spec"].get("rules", [])):
        weights: Weights = {}
        names: dict[str, str] = {}
        for ref in spec.get("backendRefs", []):
            name = f"{ref.get('namespace', route['metadata']['namespace'])}/{ref['name']}"
            repeats = list(names.values()).count(name)  # as with several ports of one Service
            key = f"{name}#{repeats + 1}" if repeats else name
            names[key], weights[key] = name, ref.get("weight", 1)
        if set(backends.values()).isdisjoint(weights):
            continue
        digest = hashlib.sha256(json.dumps(spec.get("matches"), sort_keys=True).encode()).hexdigest()[:8]
        rule = Rule(position, digest, weights, backends)
        for to, name in backends.items():
            if (count := list(names.values()).count(name)) != 1:
                raise DriverError(f"{_place(rule)} should have one backendRef {name!r} for {to!r}, and has {count}")
        if not rule.home:
            raise DriverError(f"{_place(rule)} has no backendRef for the traffic that stays")
        rules.append(rule)
    if backends and not rules:
        raise DriverError(f"no rule of the HTTPRoute has the backendRef {min(backends.values())!r}")
    return rules


def _place(rule: Rule) -> str:
    return f"spec.rules[{rule.position}]"


def _mentions(complaint: str, backend: str) -> bool:
    """Whether a condition's message names the backendRef. A condition has no field for that."""
    return re.search(rf"(?<![\w-]){re.escape(backend.partition('/')[2])}(?![\w-])", complaint) is not None
