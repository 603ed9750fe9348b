"""Makes telemetry fit to leave: secrets masked, content stripped if asked, and nothing unencodable."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from opentelemetry.sdk.metrics.export import MetricsData, ResourceMetrics, ScopeMetrics
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import Event, ReadableSpan
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import Link, Status

from agent_otel._compat.edited_span import EditedSpan
from agent_otel._compat.spans import attributes_of, has_events, has_links
from agent_otel._config.settings import Settings
from agent_otel._model import keys
from agent_otel._model.content import is_content_event, is_content_key
from agent_otel._redaction.redactor import Redactor


class Scrubber:
    def __init__(self, settings: Settings) -> None:
        self.redactor = Redactor(settings.redact_keys)
        self._strips_content = settings.export_content is False
        self._latest_resource: tuple[Resource, Resource] | None = None

    def span(self, span: ReadableSpan) -> ReadableSpan:
        text, replaced = self.redactor.text, dict[str, Any]()
        original = attributes_of(span)
        if (attributes := self.attributes(original)) is not original:
            replaced["attributes"] = attributes
        if (name := text(span.name)) is not span.name:
            replaced["name"] = name
        if (resource := self.resource(span.resource)) is not span.resource:
            replaced["resource"] = resource
        if (scope := self._scope(span.instrumentation_scope)) is not span.instrumentation_scope:
            replaced["instrumentation_scope"] = scope
        if span.status.description:
            replaced["status"] = Status(span.status.status_code, text(span.status.description))
        if has_events(span):
            kept = (event for event in span.events if not (self._strips_content and is_content_event(event.name)))
            replaced["events"] = [
                Event(text(it.name), self.attributes(it.attributes or {}), it.timestamp) for it in kept
            ]
        if has_links(span):
            replaced["links"] = [Link(link.context, self.attributes(link.attributes or {})) for link in span.links]
        return EditedSpan(span, **replaced) if replaced else span

    def log(self, readable: Any) -> Any:
        scrubbed = self.log_record(readable.log_record)
        return dataclasses.replace(
            readable,
            log_record=scrubbed,
            instrumentation_scope=self._scope(readable.instrumentation_scope),
            resource=self.resource(readable.resource),
        )

    def log_record(self, original: Any) -> Any:
        record = copy.copy(original)
        record.attributes = self.attributes(record.attributes or {})
        event = record.event_name or str(record.attributes.get("event.name", ""))
        record.body = None if self._strips_content and is_content_event(event) else self.redactor.value(record.body)
        record.event_name = self.redactor.value(record.event_name)
        return record

    def metrics(self, data: MetricsData) -> MetricsData:
        def scope(found: ScopeMetrics) -> ScopeMetrics:
            is_ours = found.scope.name.startswith(keys.SCOPE)  # the guardrails have seen to those
            return (
                found
                if is_ours
                else dataclasses.replace(
                    found, scope=self._scope(found.scope), metrics=[self._metric(it) for it in found.metrics]
                )
            )

        return MetricsData(
            [
                ResourceMetrics(self.resource(it.resource), list(map(scope, it.scope_metrics)), it.schema_url)
                for it in data.resource_metrics
            ]
        )

    def _metric(self, metric: Any) -> Any:
        points = metric.data.data_points
        points = [dataclasses.replace(it, attributes=self.redactor.mapping(it.attributes or {})) for it in points]
        data = dataclasses.replace(metric.data, data_points=points)
        return dataclasses.replace(metric, data=data, description=self.redactor.value(metric.description))

    def resource(self, resource: Resource) -> Resource:
        latest = self._latest_resource
        if latest is None or latest[0] is not resource:
            attributes = self.redactor.mapping(resource.attributes)
            masked = resource if attributes is resource.attributes else Resource(attributes, resource.schema_url)
            latest = self._latest_resource = (resource, masked)
        return latest[1]

    def _scope(self, scope: Any) -> Any:
        if scope is None:
            return None
        name, attributes = self.redactor.text(scope.name), scope.attributes
        masked = self.redactor.mapping(attributes) if attributes else attributes
        if name is scope.name and masked is attributes:
            return scope
        return InstrumentationScope(name, scope.version, scope.schema_url, masked)

    def attributes(self, attributes: Mapping[str, Any]) -> Mapping[str, Any]:
        if self._strips_content and any(map(is_content_key, attributes)):
            attributes = {key: value for key, value in attributes.items() if not is_content_key(key)}
        return self.redactor.mapping(attributes)
