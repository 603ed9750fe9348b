"""Writes events as RDF in Turtle syntax, one at a time, so that any number of them can be exported."""

from collections.abc import Iterable, Iterator
from urllib.parse import quote

from rdflib import Literal

from agent_otel._model.values import as_text, to_json
from agent_otel.store import EventRecord

_PREFIXES = "@prefix ao: <urn:agent-otel:> .\n@prefix event: <urn:agent-otel:event:> .\n"


def turtle(events: Iterable[EventRecord]) -> Iterator[str]:
    yield _PREFIXES
    for event in events:
        values = {
            "ao:type": event.type,
            "ao:name": event.name,
            "ao:agent": event.agent,
            "ao:session": event.session_id,
            "ao:trace": event.trace_id,
            "ao:timestamp": event.timestamp,
            "ao:duration_ms": event.duration_ms,
            "ao:status": event.status,
        }
        for key, value in event.fields.items():
            if not isinstance(value, int | float):
                value = as_text(value)
            values[f"<urn:agent-otel:field:{quote(key, safe='')}>"] = value
        statements = [f"{predicate} {_literal(value)}" for predicate, value in values.items() if value is not None]
        if event.cause_id is not None:
            statements.append(f"ao:cause event:{event.cause_id}")
        yield f"event:{event.id} a ao:Event ;\n    " + " ;\n    ".join(statements) + " .\n"


def _literal(value: object) -> str:
    if not isinstance(value, str):
        return Literal(value).n3()
    # JSON's escapes are Turtle's too. Unlike rdflib's, they leave no control character to reach a terminal.
    return "".join(map(_escaped, to_json(value)))


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    return f"\\U{ord(character):08x}"
