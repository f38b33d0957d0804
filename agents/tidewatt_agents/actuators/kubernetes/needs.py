"""What a pod asks of a node, and of the pods around it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from tidewatt_agents.actuators.kubernetes.objects import (
    Container,
    ContainerStatus,
    Labels,
    PodSpec,
    PodTerm,
    Port,
    Quantities,
    SpreadConstraint,
)
from tidewatt_agents.actuators.kubernetes.quantities import units
from tidewatt_agents.actuators.kubernetes.selectors import Selector, equal_to, selector_of

_ANY_ADDRESS = ("", "0.0.0.0")


@dataclass(frozen=True)
class Peers:
    """Some pods, by their labels and namespaces."""

    selector: Selector | None
    namespaces: tuple[str, ...]
    namespace_selector: Selector | None = None  # for further namespaces


Term = tuple[str, Peers]  # with the node label whose value is shared with them, or must not be


class Needs:
    """A pod's requests and placement constraints. Replicas share one object, which also serves as a key."""

    def __init__(self, namespace: str, labels: Labels, spec: PodSpec, held: Iterable[ContainerStatus]) -> None:
        self.namespace, self.labels = namespace, labels
        self.requests = pod_requests(spec, {status.name: status for status in held})
        running = (*spec.containers, *filter(_is_sidecar, spec.init_containers))
        self.ports = tuple(port for container in running for port in container.ports if port.host_port)
        self.node_selector = equal_to(spec.node_selector)
        self.node_affinity = spec.affinity.node_affinity.required
        self.tolerations = spec.tolerations
        # The API server has already merged a term's matchLabelKeys into its selector.
        self.affinity = tuple(map(self._term, spec.affinity.pod_affinity.required))
        self.anti_affinity = tuple(map(self._term, spec.affinity.pod_anti_affinity.required))
        strict = (one for one in spec.topology_spread_constraints if one.when_unsatisfiable == "DoNotSchedule")
        self.spread = tuple((one, self._spread_over(one)) for one in strict)
        self.doubt: str | None = None  # why nobody here can tell where it fits
        if spec.scheduler_name != "default-scheduler":
            self.doubt = f"it is placed by the scheduler {spec.scheduler_name!r}"
        elif spec.resource_claims:
            self.doubt = "it claims devices"

    def _term(self, term: PodTerm) -> Term:
        namespaces = term.namespaces or (() if term.namespace_selector is not None else (self.namespace,))
        return term.topology_key, Peers(
            selector_of(term.label_selector), namespaces, selector_of(term.namespace_selector)
        )

    def _spread_over(self, constraint: SpreadConstraint) -> Peers:
        selector = selector_of(constraint.label_selector)
        own = equal_to({key: self.labels[key] for key in constraint.match_label_keys if key in self.labels})
        # Here an empty selector counts no pod.
        return Peers(None if selector is None else selector + own or None, (self.namespace,))


def clash(one: Port, other: Port) -> bool:
    shared = one.host_ip == other.host_ip or one.host_ip in _ANY_ADDRESS or other.host_ip in _ANY_ADDRESS
    return shared and (one.host_port, one.protocol) == (other.host_port, other.protocol)


def _is_sidecar(container: Container) -> bool:
    return container.restart_policy == "Always"


def _amounts(quantities: Quantities) -> Counter[str]:
    return Counter({resource: units(resource, quantity) for resource, quantity in quantities.items()})


def pod_requests(spec: PodSpec, held: dict[str, ContainerStatus]) -> dict[str, int]:
    """The most that a pod takes at any stage of its life. Between Counters, `|` is the larger of each."""

    def taken(container: Container) -> Counter[str]:
        amounts = _amounts(container.resources.requests)
        if status := held.get(container.name):  # while it is resized in place, it may hold more than it asks for
            amounts |= _amounts(status.resources.requests) | _amounts(status.allocated_resources)
        return amounts

    sidecars: Counter[str] = Counter()
    starting: Counter[str] = Counter()
    for container in spec.init_containers:
        if _is_sidecar(container):
            sidecars += taken(container)
        else:
            starting |= sidecars + taken(container)
    most = starting | sum(map(taken, spec.containers), sidecars) | _amounts(spec.resources.requests)
    return dict(most + _amounts(spec.overhead) + Counter(pods=1))
