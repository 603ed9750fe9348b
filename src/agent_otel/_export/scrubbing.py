"""Prepares telemetry for export: masks secrets, strips content if asked, and replaces what cannot be encoded."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any

from opentelemetry.sdk.metrics.export import MetricsData, ResourceMetrics, ScopeMetrics
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import Event, ReadableSpan
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import Link, Status

from agent_otel._compat.edited_span import EditedSpan
from agent_otel._compat.spans import attributes_of, has_events, has_links
from agent_otel._config.settings import Settings
from agent_otel._export.conventions import with_conventions
from agent_otel._model import keys
from agent_otel._model.content import is_content_event, is_content_key, is_error_text, without_error_text
from agent_otel._redaction.redactor import Redactor


class Scrubber:
    """Gives the exportable form of a span, log record, metric collection or resource. It never changes the original."""

    def __init__(self, settings: Settings) -> None:
        self.redactor = Redactor(settings.redact_keys)
        self._strips_content = settings.export_content is False
        self._strips_errors = not settings.error_messages
        self.adds_conventions = settings.conventions
        self._latest_resource: tuple[Resource, Resource] | None = None

    def expecting(self, attribute_sets: Iterable[Mapping[str, Any]]) -> AbstractContextManager[None]:
        """A block in which these are scrubbed. Their long texts are scanned together."""
        if self._strips_content:
            attribute_sets = map(self._stripped, attribute_sets)
        return self.redactor.expecting(chain.from_iterable(attributes.values() for attributes in attribute_sets))

    def span(self, span: ReadableSpan) -> ReadableSpan:
        if self.adds_conventions:
            span = with_conventions(span)
        if self._strips_errors and (span.status.description or has_events(span)):
            span = _without_echoes(span)
        text = self.redactor.text
        replaced: dict[str, Any] = {}
        original = attributes_of(span)
        if (attributes := self.attributes(original)) is not original:
            replaced["attributes"] = attributes
        if (name := text(span.name)) is not span.name:
            replaced["name"] = name
        if (resource := self.resource(span.resource)) is not span.resource:
            replaced["resource"] = resource
        if (scope := self._scope(span.instrumentation_scope)) is not span.instrumentation_scope:
            replaced["instrumentation_scope"] = scope
        if span.status.description and self._strips_errors:
            replaced["status"] = Status(span.status.status_code)
        elif span.status.description:
            replaced["status"] = Status(span.status.status_code, text(span.status.description))
        if has_events(span):
            kept = (event for event in span.events if not (self._strips_content and is_content_event(event.name)))
            replaced["events"] = [
                Event(text(event.name), self.attributes(event.attributes or {}), event.timestamp) for event in kept
            ]
        if has_links(span):
            replaced["links"] = [Link(link.context, self.attributes(link.attributes or {})) for link in span.links]
        if not replaced:
            return span
        return EditedSpan(span, **replaced)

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
        if self._strips_content and is_content_event(event):
            record.body = None
        elif self._strips_errors:
            record.body = self.redactor.value(self._body_without_errors(original))
        else:
            record.body = self.redactor.value(record.body)
        record.event_name = self.redactor.value(record.event_name)
        return record

    def _body_without_errors(self, record: Any) -> Any:
        body = record.body
        if isinstance(body, Mapping):
            return {key: value for key, value in body.items() if not is_error_text(str(key), value)}
        if not isinstance(body, str):
            return body
        return without_error_text(body, _error_texts(record.attributes or {}))

    def metrics(self, data: MetricsData) -> MetricsData:
        scrubbed = []
        for group in data.resource_metrics:
            scopes = [self._scope_metrics(scope) for scope in group.scope_metrics]
            scrubbed.append(ResourceMetrics(self.resource(group.resource), scopes, group.schema_url))
        return MetricsData(scrubbed)

    def _scope_metrics(self, group: ScopeMetrics) -> ScopeMetrics:
        if group.scope.name.startswith(keys.SCOPE):  # the guardrails have already redacted our own labels
            return group
        metrics = [self._metric(metric) for metric in group.metrics]
        return dataclasses.replace(group, scope=self._scope(group.scope), metrics=metrics)

    def _metric(self, metric: Any) -> Any:
        points = metric.data.data_points
        points = [
            dataclasses.replace(point, attributes=self.redactor.mapping(point.attributes or {})) for point in points
        ]
        data = dataclasses.replace(metric.data, data_points=points)
        return dataclasses.replace(metric, data=data, description=self.redactor.value(metric.description))

    def resource(self, resource: Resource) -> Resource:
        latest = self._latest_resource
        if latest is None or latest[0] is not resource:
            attributes = self.redactor.mapping(resource.attributes)
            masked = resource
            if attributes is not resource.attributes:
                masked = Resource(attributes, resource.schema_url)
            latest = (resource, masked)
            self._latest_resource = latest
        return latest[1]

    def _scope(self, scope: Any) -> Any:
        if scope is None:
            return None
        name = self.redactor.text(scope.name)
        attributes = scope.attributes
        masked = attributes
        if attributes:
            masked = self.redactor.mapping(attributes)
        if name is scope.name and masked is attributes:
            return scope
        return InstrumentationScope(name, scope.version, scope.schema_url, masked)

    def attributes(self, attributes: Mapping[str, Any]) -> Mapping[str, Any]:
        if self._strips_content or self._strips_errors:
            attributes = self._stripped(attributes)
        return self.redactor.mapping(attributes)

    def _stripped(self, attributes: Mapping[str, Any]) -> Mapping[str, Any]:
        kept = {key: value for key, value in attributes.items() if not self._is_stripped(key, value)}
        if len(kept) == len(attributes):
            return attributes
        return kept

    def _is_stripped(self, key: str, value: object) -> bool:
        return (self._strips_content and is_content_key(key)) or (self._strips_errors and is_error_text(key, value))


def _error_texts(attributes: Mapping[str, Any]) -> list[str]:
    return [value for key, value in attributes.items() if isinstance(value, str) and is_error_text(key, value)]


def _without_echoes(span: ReadableSpan) -> ReadableSpan:
    """Some libraries repeat a span's error as its result. This takes the error's text out of the span's content."""
    messages = [span.status.description or "", *_error_texts(attributes_of(span))]
    for event in span.events:
        messages += _error_texts(event.attributes or {})
    if not any(messages):
        return span

    def cleared(attributes: Mapping[str, Any], *, is_content: bool = False) -> dict[str, Any]:
        texts = {key: value for key, value in attributes.items() if isinstance(value, str)}
        content = (key for key in texts if is_content or is_content_key(key))
        return {**attributes, **{key: without_error_text(texts[key], messages) for key in content}}

    events = [
        Event(event.name, cleared(event.attributes or {}, is_content=is_content_event(event.name)), event.timestamp)
        for event in span.events
    ]
    return EditedSpan(span, attributes=cleared(attributes_of(span)), events=events)
