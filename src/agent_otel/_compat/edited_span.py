"""A copy of an ended span with some parts replaced. Needs the SDK, so only the export path imports it."""

from typing import Any

from opentelemetry.sdk.trace import ReadableSpan

from agent_otel._model.keys import MISSING_ATTRIBUTES

_PARTS = (
    "name",
    "context",
    "parent",
    "resource",
    "attributes",
    "events",
    "links",
    "kind",
    "status",
    "start_time",
    "end_time",
    "instrumentation_scope",
)


class EditedSpan(ReadableSpan):
    """The original with the given parts replaced. Its counts of dropped attributes, events and links stay."""

    def __init__(self, original: ReadableSpan, **replaced: Any) -> None:
        super().__init__(**{part: replaced[part] if part in replaced else getattr(original, part) for part in _PARTS})
        setattr(self, MISSING_ATTRIBUTES, replaced.get("missing", getattr(original, MISSING_ATTRIBUTES, None)))
        self._dropped = (original.dropped_attributes, original.dropped_events, original.dropped_links)

    @property
    def dropped_attributes(self) -> int:
        return self._dropped[0]

    @property
    def dropped_events(self) -> int:
        return self._dropped[1]

    @property
    def dropped_links(self) -> int:
        return self._dropped[2]
