"""Prometheus metrics, read from the service at each scrape."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgets_runtime.alarms.events import PRIORITIES
from edgets_runtime.pages.priorities import alarm_priority
from edgets_runtime.server.service import Service
from edgets_runtime.site.filters import rank
from edgets_runtime.tasks.base import STATES

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

MOST_ALARMS = 500  # series of `edgets_alarm`, so that a flood cannot swamp Prometheus

_RESULT_GAUGES = ("score", "probability", "level")


class _Collector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        """Give all metrics. Every series has the site's name, if there is one."""
        site = self._service.monitor.site
        for metric in (*self._own(), *ProcessCollector(registry=None).collect()):
            if site:
                metric.samples = [
                    each._replace(labels=each.labels | {"site": site}) for each in metric.samples
                ]
            yield metric

    def _own(self) -> Iterator[Metric]:
        monitor, status = self._service.monitor, self._service.status()
        yield GaugeMetricFamily("edgets_degraded", "1 if any part is unwell.", status["status"] != "ok")
        yield CounterMetricFamily(
            "edgets_announcements", "Starts, ends and changes of events.", status["announcements"]
        )
        yield CounterMetricFamily(
            "edgets_busy_seconds", "Time spent scoring and storing.", monitor.busy_seconds
        )

        samples = CounterMetricFamily("edgets_samples", "Samples by their status.", labels=["status"])
        for name, count in dict(monitor.statuses).items():
            samples.add_metric([name], count)
        yield samples

        facts = ("name", "backend", "device", "precision", "hash")
        engines = GaugeMetricFamily("edgets_engine_info", "The engines in service.", labels=facts)
        for engine in monitor.engines:
            engines.add_metric([engine.describe()[fact] for fact in facts], 1)
        yield engines

        labels = ["role", "name"]
        up = GaugeMetricFamily("edgets_connected", "1 if a source or sink is up.", labels=labels)
        refused = CounterMetricFamily("edgets_refused", "Messages that could not be used.", labels=labels)
        backlog = GaugeMetricFamily(
            "edgets_outbox", "Announcements that a sink has yet to take.", labels=["name"]
        )
        for role in ("source", "sink"):
            for each in status[f"{role}s"]:
                up.add_metric([role, each["name"]], each["connected"])
                refused.add_metric([role, each["name"]], each["refused"])
        for sink in status["sinks"]:
            backlog.add_metric([sink["name"]], sink["backlog"])
        yield from (up, refused, backlog)
        yield from self._streams()

    def _streams(self) -> Iterator[Metric]:
        streams = self._service.monitor.streams()
        counts = Counter(stream["state"] for stream in streams)
        counts["silent"] = sum(map(_is_silent, streams))  # those in alarm too
        states = GaugeMetricFamily("edgets_streams", "Streams by their state.", labels=["state"])
        for state in STATES:
            states.add_metric([state], counts[state])
        yield states
        unwatched = sum(not stream["watched"] for stream in streams)
        yield GaugeMetricFamily("edgets_unwatched_streams", "Streams that are not being watched.", unwatched)
        yield from _alarms(streams)

        for key in _RESULT_GAUGES:
            gauge = GaugeMetricFamily(
                f"edgets_{key}", f"A stream's newest {key}.", labels=["engine", "stream"]
            )
            for stream in streams:
                for name, engine in stream["engines"].items():
                    # The last score of a silent stream must not pass for a current one.
                    if engine["watched"] and (value := (engine["result"] or {}).get(key)) is not None:
                        gauge.add_metric([name, stream["stream"]], value)
            yield gauge


def _alarms(streams: list[dict[str, Any]]) -> Iterator[Metric]:
    """A series for each of the most urgent open alarms, and counts of them all."""
    alarms = [
        (name, event, priority)
        for stream in streams
        for name, engine in stream["engines"].items()
        for event in engine["events"]
        if (priority := alarm_priority(event))
    ]
    # Among equals the oldest stay, so that a flood does not end the alerts that came before it.
    alarms.sort(key=lambda each: (each[1].shelved, -rank(each[2]), each[1].start, each[1].id))
    labels = ("engine", "stream", "kind", "subject", "priority", "acknowledged", "shelved")
    series = GaugeMetricFamily("edgets_alarm", "1 for each open alarm.", labels=labels)
    for name, event, priority in alarms[:MOST_ALARMS]:
        flags = (str(flag).lower() for flag in (event.acknowledged, event.shelved))
        series.add_metric([name, event.stream, event.kind, event.subject or "", priority, *flags], 1)
    yield series

    counts = Counter(priority for _, _, priority in alarms)
    totals = GaugeMetricFamily("edgets_open_alarms", "Open alarms by their priority.", labels=["priority"])
    for priority in PRIORITIES:
        totals.add_metric([priority], counts[priority])
    yield totals
    omitted = sum(not event.shelved for _, event, _ in alarms[MOST_ALARMS:])
    yield GaugeMetricFamily(
        "edgets_omitted_alarms", "Unshelved alarms that edgets_alarm has no room for.", omitted
    )


def _is_silent(stream: dict[str, Any]) -> bool:
    return any(event.kind == "silent" for engine in stream["engines"].values() for event in engine["events"])


def render(service: Service) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(service))
    return generate_latest(registry)
