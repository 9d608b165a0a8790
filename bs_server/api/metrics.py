"""Prometheus metrics. The station's own figures are read when Prometheus asks for them."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bs_server.station.station import Station
from common.protocol.messages import Status

_BUCKETS = (1e-4, 1e-3, 0.01, 0.1, 1.0, 10.0)  # In seconds, from a report to an upload.


def _cell_gauge(name: str, description: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"gmmfb_{name}", description, labels=["cell"])


class Metrics(Collector):
    """The metrics of one server."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._seconds = Histogram(
            "gmmfb_request_seconds",
            "Time to answer a request",
            ["route", "status"],
            buckets=_BUCKETS,
            registry=self._registry,
        )
        self._series: dict[tuple[str, int], Histogram] = {}

    def observe(self, route: str, status: int, seconds: float) -> None:
        """Note how long a request took."""
        if (route, status) not in self._series:  # labels() is too slow for every report.
            self._series[route, status] = self._seconds.labels(route, status)
        self._series[route, status].observe(seconds)

    def collect(self) -> Iterator[Metric]:
        """Yield the station's figures as they are now."""
        station = self._station
        reports = CounterMetricFamily("gmmfb_reports", "Indices recorded", labels=["cell"])
        terminals = _cell_gauge("terminals", "Terminals attached")
        distance = _cell_gauge(
            "drift_distance", "Distance of recent index use from that of training"
        )
        drifting = _cell_gauge("drifting", "1 if the cell should be fitted again")
        for name, cell in station.cells.all.items():
            drift = cell.window.summary(station.settings.drift_threshold).drift
            reports.add_metric([name], cell.reports)
            terminals.add_metric([name], cell.terminals)
            distance.add_metric([name], drift.distance)
            drifting.add_metric([name], drift.state == "drifting")
        models = GaugeMetricFamily("gmmfb_models", "Models", labels=["status"])
        counts = Counter(model.status for model in station.models.all.values())
        for status in get_args(Status):
            models.add_metric([status], counts[status])
        queued = GaugeMetricFamily("gmmfb_queued", "Requests waiting or running", labels=["queue"])
        for name, queue in vars(station.queues).items():
            queued.add_metric([name], queue.taken)
        yield from (reports, terminals, distance, drifting, models, queued)
        yield GaugeMetricFamily("gmmfb_datasets", "Datasets", len(station.datasets.all))

    def render(self) -> bytes:
        """Return all metrics as Prometheus text."""
        return generate_latest(self._registry)
