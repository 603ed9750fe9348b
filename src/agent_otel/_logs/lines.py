"""What every JSON line has in common."""

import json
import logging
from collections.abc import Mapping
from typing import cast

from agent_otel._config.settings import Settings
from agent_otel._model.times import iso_time
from agent_otel._model.values import Json, shortened
from agent_otel._redaction.redactor import Redactor

_MAX_NAME_LENGTH = 256


def ids(trace_id: int, span_id: int, is_sampled: bool) -> dict[str, Json]:
    if not trace_id:
        return {}
    trace, span = f"{trace_id:032x}", f"{span_id:016x}"
    return {"trace_id": trace, "span_id": span, "traceparent": f"00-{trace}-{span}-{is_sampled:02x}"}


class Lines:
    def __init__(self, settings: Settings) -> None:
        self.redactor = Redactor(settings.redact_keys)
        self._limits = settings.log_max_str_len, settings.log_max_items

    def line(self, time_ns: int, level: int, names: Mapping[str, Json], content: Mapping[str, Json]) -> str:
        """`names` are what lines are found by, so the limits spare them. Cutting comes last: it could hide a secret."""
        line: dict[str, Json] = {"ts": iso_time(time_ns), "level": logging.getLevelName(level)}
        for fields, limits in ((names, (_MAX_NAME_LENGTH, self._limits[1])), (content, self._limits)):
            for key, value in fields.items():
                if value is not None:
                    line[key] = shortened(cast(Json, self.redactor.value(value)), *limits)
        return json.dumps(line, separators=(",", ":"))  # in ASCII, so that it is one inert line on any stream
