"""Metrics that are read from a daemon's state at each scrape."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

Reading = tuple[str, tuple[str, ...], float | None]
"""A metric's name, its label values, and its value. None gives no sample, because missing is not zero."""


class Spec(NamedTuple):
    help: str
    labels: tuple[str, ...] = ()
    buckets: tuple[float, ...] = ()  # of a histogram


def type_of(name: str, spec: Spec) -> str:
    return "histogram" if spec.buckets else "counter" if name.endswith("_total") else "gauge"


def twin_name(name: str) -> str:
    return f"server_cluster_{name.removeprefix('cluster_')}"


def with_twins(specs: Mapping[str, Spec]) -> dict[str, Spec]:
    """Each metric with the label `cluster`, which Thanos may overwrite, has a twin with `server_cluster` instead."""
    twins = {
        twin_name(name): spec._replace(
            labels=tuple("server_cluster" if one == "cluster" else one for one in spec.labels)
        )
        for name, spec in specs.items()
        if "cluster" in spec.labels
    }
    return {**specs, **twins}


class StateCollector(Collector):
    """Counters and gauges, whose values `read` gives."""

    def __init__(self, prefix: str, specs: Mapping[str, Spec], read: Callable[[], Iterable[Reading]]) -> None:
        self._prefix = prefix
        self._specs = with_twins(specs)
        self._read = read

    def collect(self) -> Iterable[Metric]:
        families = {name: self._family(name, spec) for name, spec in self._specs.items()}
        twins = {name: families[twin_name(name)] for name in families if twin_name(name) in families}
        for name, labels, value in self._read():
            if value is not None:
                families[name].add_metric(labels, float(value))
                if name in twins:
                    twins[name].add_metric(labels, float(value))
        return families.values()

    def _family(self, name: str, spec: Spec) -> CounterMetricFamily | GaugeMetricFamily:
        kind = CounterMetricFamily if type_of(name, spec) == "counter" else GaugeMetricFamily
        return kind(self._prefix + name, spec.help, labels=spec.labels)
