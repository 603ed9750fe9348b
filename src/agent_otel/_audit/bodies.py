"""Builds the body of a run's record."""

import json
import re
from typing import cast

from agent_otel._audit.observer import EventEntry, OperationEntry, Part
from agent_otel._audit.records import RUN, Draft, draft, sha256
from agent_otel._config.settings import Settings
from agent_otel._model.events import Decision, EventContext, Feedback, LimitReached, Refusal, Score
from agent_otel._model.operation import AuditMode, Operation
from agent_otel._model.session import correlation_id
from agent_otel._model.times import iso_time
from agent_otel._model.values import CUT, Json, cut
from agent_otel._redaction.redactor import Redactor

_MAX_TEXT_LENGTH = 1024
_MAX_SNAPSHOT_LENGTH = 64 * 1024
_PLACEHOLDER = re.compile(r"<(\d+ bytes|(unprintable )?\w+)>")


class BodyBuilder:
    """Turns a part of a run into a draft record, with its content redacted and hashed."""

    def __init__(self, settings: Settings) -> None:
        self._redactor = Redactor(settings.redact_keys)
        self._settings = settings

    def draft_of(self, part: Part) -> Draft:
        about = part.about
        session = part.about.session_context.session
        trace_id = f"{about.trace_id:032x}" if about.trace_id else None
        body = self._texts(
            correlation_id=self._correlation_id(about),
            session_id=session.id,
            tenant=about.tenant,
            project=session.project or self._settings.project_id,
            env=about.env,
        )
        body["entries"] = [self._entry(entry, body.get("correlation_id")) for entry in part.entries.values()]
        return draft(RUN, body, part.id, trace_id)

    def _entry(self, entry: OperationEntry | EventEntry, record_correlation_id: Json) -> Json:
        if isinstance(entry, OperationEntry):
            fields = self._operation_fields(entry)
            own = self._correlation_id(entry.operation)
        else:
            fields = self._event_fields(entry)
            own = self._correlation_id(entry.where)
        if own != record_correlation_id:
            fields["correlation_id"] = own
        return fields

    def _correlation_id(self, about: Operation | EventContext) -> str | None:
        found = correlation_id(about.session_context, self._settings.correlation_id, about.trace_id)
        return found and self._text(found)

    def _operation_fields(self, observed: OperationEntry) -> dict[str, Json]:
        operation = observed.operation
        details = observed.details
        mode = operation.audit.mode if operation.audit else "standard"
        entry = {
            "type": operation.kind,
            "id": _hex(operation.id),
            "parent_id": _hex(operation.parent_id),
            "ts": iso_time(operation.start_ns),
        }
        fields: dict[str, Json] = {**entry, **self._texts(name=operation.name, agent=operation.agent)}
        if details is not None:
            fields |= self._content(mode, input=details.input, output=details.output if observed.has_ended else None)
            touched = (("reads", details.reads), ("writes", details.writes))
            fields |= {key: [self._text(name) for name in names] for key, names in touched if names}
        if observed.lacks_content:
            fields["content_omitted"] = True
        if observed.has_ended:
            fields |= {"status": operation.status, "ended_at": iso_time(operation.end_ns or operation.start_ns)}
            fields |= self._texts(error_type=operation.error_type, provider=operation.provider)
            fields |= self._content(mode, error_message=operation.error_message)  # which often quotes the input
            if operation.usage is not None:
                fields |= {"input_tokens": operation.usage.input, "output_tokens": operation.usage.output}
        return fields

    def _event_fields(self, entry: EventEntry) -> dict[str, Json]:
        event, where, mode = entry
        if isinstance(event, Decision):
            entry_type = "decision"
            name = event.description
            content = self._content(
                mode, chosen=event.chosen, alternatives=event.alternatives, reasoning=event.reasoning
            )
        elif isinstance(event, Refusal):
            entry_type = "refusal"
            name = event.reason
            content = {}
        elif isinstance(event, LimitReached):
            entry_type = "limit"
            name = event.limit
            content = {"action": event.action, "allowed": event.allowed, "used": event.used}
        elif isinstance(event, Score):
            entry_type = "score"
            name = event.scorer
            content = self._verdict_fields(event, mode) | self._texts(label=event.label)
        elif isinstance(event, Feedback):
            entry_type = "feedback"
            name = event.type
            content = self._verdict_fields(event, mode) | self._texts(source=event.source)
        else:
            entry_type = "signal"
            name = event.type
            content = self._content(mode, text=event.text)
        place = {"parent_id": _hex(where.operation.id if where.operation else None)}
        return {"type": entry_type, **place, "ts": iso_time(where.time_ns), "name": self._text(name), **content}

    def _verdict_fields(self, verdict: Score | Feedback, mode: AuditMode) -> dict[str, Json]:
        """A number is kept in every mode. What a user wrote is content."""
        fields: dict[str, Json] = {}
        if isinstance(verdict.value, str):
            fields |= self._content(mode, value=verdict.value)
        elif verdict.value is not None:
            fields["value"] = verdict.value
            if verdict.range is not None:
                fields["range"] = [*verdict.range]
        return fields | self._content(mode, comment=verdict.comment)

    def _text(self, text: str) -> str:
        return cut(self._redactor.text(text), _MAX_TEXT_LENGTH)

    def _texts(self, **texts: str | None) -> dict[str, Json]:
        return {key: self._text(text) for key, text in texts.items() if text is not None}

    def _content(self, mode: AuditMode, **values: Json) -> dict[str, Json]:
        """The hash of each value and, in `full` mode, the value too."""
        fields: dict[str, Json] = {}
        for key, value in values.items():
            if value is None:
                continue
            text = _canonical(value)
            is_long = len(text) > _MAX_SNAPSHOT_LENGTH
            # A short value is hashed after redaction, since a secret could be guessed from its hash. A long one is
            # hashed as it is, and redacted only if it is stored, since that would hold up the records behind it.
            redacted: Json = value
            if not is_long or mode == "full":
                redacted = cast(Json, self._redactor.value(value))
            if not is_long and redacted is not value:
                text = _canonical(redacted)
            fields[f"{key}_hash"] = f"sha256:{sha256(text)}"
            if _is_partial(value):
                fields[f"{key}_is_partial"] = True
            if mode == "full" and is_long:
                fields[key] = cut(_canonical(redacted), _MAX_SNAPSHOT_LENGTH)
            elif mode == "full":
                fields[key] = redacted
        return fields


def _canonical(value: Json) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)


def _is_partial(value: Json) -> bool:
    """Whether some of the value was cut, or replaced by a placeholder, when its snapshot was taken."""
    if isinstance(value, dict):
        return any(map(_is_partial, value.values()))
    if isinstance(value, list):
        return any(map(_is_partial, value))
    return isinstance(value, str) and (value == CUT or _PLACEHOLDER.fullmatch(value) is not None)


def _hex(number: int | None) -> str | None:
    return None if number is None else f"{number:016x}"
