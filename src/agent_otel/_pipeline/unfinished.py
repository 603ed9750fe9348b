"""Works out what became of a model call whose span its library never ends.

Several libraries leave the span of a stream open when the provider refuses it. The refusal then shows only around the
span: in an HTTP request that failed, or in the exception that ended its parent.
"""

import re
from collections.abc import Iterable

from opentelemetry.sdk.trace import ReadableSpan

from agent_otel._dialects.fields import first_text
from agent_otel._model.status import without_module
from agent_otel._pipeline.resends import Resends, posted_url
from agent_otel._pipeline.span_record import SpanRecord
from agent_otel._pipeline.status import ABANDONED, Outcome, outcome_of

# An exception of the application's own, raised as it reads a stream, is no failure of that call.
_PROVIDERS_ERROR = re.compile(
    r"^[45]\d\d$|RateLimit|Throttl|TooManyRequests|Exhausted|(Client|Server|API|Api|Response)\w*Error"
)


def note_plain_end(record: SpanRecord, span: ReadableSpan) -> None:
    """Remember how a span ended that is no operation. An HTTP request speaks for its parent, until the next one."""
    outcome = outcome_of(span, span.status.status_code, record.attributes, None)
    http_status = first_text(record.attributes, "http.response.status_code", "http.status_code")
    if outcome.status == "error":
        record.failure = outcome
        if outcome.error_type is None and http_status is not None and http_status.startswith(("4", "5")):
            record.failure = outcome._replace(error_type=http_status)  # as the HTTP conventions name it
    if http_status is not None and record.parent is not None and not record.parent.has_ended:
        record.parent.failure = Outcome("error", http_status, is_assumed=True) if outcome.status == "error" else None
    if record.parent is not None and (url := posted_url(record.attributes)) is not None:
        record.parent.resends = record.parent.resends or Resends()
        record.parent.resends.note(url, record.start_ns, span.end_time or record.start_ns, outcome.status == "error")


def outcome_of_abandoned_call(record: SpanRecord, keeps_message: bool) -> Outcome:
    outcome = _presumed_outcome(record)
    if keeps_message or outcome is ABANDONED:
        return outcome
    return outcome._replace(error_message=None)


def _presumed_outcome(record: SpanRecord) -> Outcome:
    for event in reversed(tuple(record.events)):
        if event.name == "exception" and (error_type := first_text(event.attributes or {}, "exception.type")):
            return Outcome("error", without_module(error_type), first_text(event.attributes or {}, "exception.message"))
    failure = record.failure or (record.parent.failure if record.parent is not None else None)
    if failure is not None and _PROVIDERS_ERROR.search(failure.error_type or ""):
        return failure._replace(is_assumed=False)
    return ABANDONED


def replaced_by(later: SpanRecord, started_by_ns: int, open_spans: Iterable[SpanRecord]) -> SpanRecord | None:
    """The blank span of the stream whose usage `later` brings. Its library has just dropped it, as a rule."""
    blank = [
        record
        for record in open_spans
        if record.name == later.name and record.library == later.library and not record.has_ended
        if record.start_ns <= started_by_ns and not record.has_markers()
        if record.parent_id == later.parent_id or record() is None
        if later.session_context.owner in (record.session_context.owner, (None, None))
    ]
    return min(blank, key=lambda record: (record() is not None, record.parent_id != later.parent_id), default=None)
