"""What a run's record says."""

import json
import re
from typing import cast

from agent_otel._audit.observer import Noted, Part, Reached
from agent_otel._audit.records import RUN, Draft, draft, sha256
from agent_otel._config.settings import Settings
from agent_otel._model.events import Decision, EventContext, Refusal
from agent_otel._model.operation import AuditMode, Operation
from agent_otel._model.session import correlation_id
from agent_otel._model.times import iso_time
from agent_otel._model.values import CUT, Json, cut
from agent_otel._redaction.redactor import Redactor

_MAX_TEXT_LENGTH = 1024
_MAX_SNAPSHOT_LENGTH = 64 * 1024
_STAND_IN = re.compile(r"<(\d+ bytes|(unprintable )?\w+)>")


class Bodies:
    def __init__(self, settings: Settings) -> None:
        self._redactor, self._settings = Redactor(settings.redact_keys), settings

    def draft_of(self, part: Part) -> Draft:
        about, session = part.about, part.about.session_context.session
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

    def _entry(self, entry: Reached | Noted, of_record: Json) -> Json:
        fields = self._operation(entry) if isinstance(entry, Reached) else self._fact(entry)
        own = self._correlation_id(entry.operation if isinstance(entry, Reached) else entry.where)
        return fields if own == of_record else fields | {"correlation_id": own}

    def _correlation_id(self, about: Operation | EventContext) -> str | None:
        found = correlation_id(about.session_context, self._settings.correlation_id, about.trace_id)
        return found and self._text(found)

    def _operation(self, reached: Reached) -> dict[str, Json]:
        it, details = reached.operation, reached.details
        mode = it.audit.mode if it.audit else "standard"
        entry = {"type": it.kind, "id": _hex(it.id), "parent_id": _hex(it.parent_id), "ts": iso_time(it.start_ns)}
        fields: dict[str, Json] = {**entry, **self._texts(name=it.name, agent=it.agent)}
        if details is not None:
            fields |= self._content(mode, input=details.input, output=details.output if reached.has_ended else None)
            touched = (("reads", details.reads), ("writes", details.writes))
            fields |= {key: [self._text(name) for name in names] for key, names in touched if names}
        if reached.lacks_content:
            fields["content_omitted"] = True
        if reached.has_ended:
            fields |= {"status": it.status, "ended_at": iso_time(it.end_ns or it.start_ns)}
            fields |= self._texts(error_type=it.error_type, provider=it.provider)
            fields |= self._content(mode, error_message=it.error_message)  # which often quotes the input
            if it.usage is not None:
                fields |= {"input_tokens": it.usage.input, "output_tokens": it.usage.output}
        return fields

    def _fact(self, noted: Noted) -> dict[str, Json]:
        event, where, mode = noted
        if isinstance(event, Decision):
            entry_type, name = "decision", event.description
            content = self._content(
                mode, chosen=event.chosen, alternatives=event.alternatives, reasoning=event.reasoning
            )
        elif isinstance(event, Refusal):
            entry_type, name, content = "refusal", event.reason, {}
        else:
            entry_type, name, content = "signal", event.type, self._content(mode, text=event.text)
        place = {"parent_id": _hex(where.operation.id if where.operation else None)}
        return {"type": entry_type, **place, "ts": iso_time(where.time_ns), "name": self._text(name), **content}

    def _text(self, text: str) -> str:
        return cut(self._redactor.text(text), _MAX_TEXT_LENGTH)

    def _texts(self, **texts: str | None) -> dict[str, Json]:
        return {key: self._text(text) for key, text in texts.items() if text is not None}

    def _content(self, mode: AuditMode, **values: Json) -> dict[str, Json]:
        fields: dict[str, Json] = {}
        for key, value in values.items():
            if value is None:
                continue
            # The hash of a short secret would give it away. A long value would hold up the records behind it.
            is_long = len(text := _canonical(value)) > _MAX_SNAPSHOT_LENGTH
            redacted = value if is_long and mode != "full" else cast(Json, self._redactor.value(value))
            fields[f"{key}_hash"] = f"sha256:{sha256(text if is_long or redacted is value else _canonical(redacted))}"
            if _is_partial(value):
                fields[f"{key}_is_partial"] = True
            if mode == "full":
                fields[key] = cut(_canonical(redacted), _MAX_SNAPSHOT_LENGTH) if is_long else redacted
        return fields


def _canonical(value: Json) -> str:
    return (
        value
        if isinstance(value, str)
        else json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    )


def _is_partial(value: Json) -> bool:
    """Whether the snapshot has a stand-in for some of the value."""
    if isinstance(value, list | dict):
        return any(map(_is_partial, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and (value == CUT or _STAND_IN.fullmatch(value) is not None)


def _hex(number: int | None) -> str | None:
    return None if number is None else f"{number:016x}"
