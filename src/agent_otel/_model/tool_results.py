"""Recognizes the result with which an MCP tool reports a failure, in place of raising."""

import json
import re
from typing import Any

from agent_otel._model.stored_fields import mro_of, namespace_of, stored_fields, stored_value

ERROR_TYPE = "tool_error"  # as the MCP conventions name it
ERROR_MESSAGE = "the tool's result has isError set"  # its own text is content, which stays off the span

_FLAGS = ("isError", "is_error")
_MAX_PARSED_LENGTH = 65_536
_END_LENGTH = 128
# The flag as the last field of a result that is too long to parse, or is a `repr`.
_ENDS_IN_FLAG = re.compile(r"""\bis(Error|_error)(=True\)?|["']: ?[Tt]rue\})(,? result_type='\w+'\)?)?$""")
_STARTS_WITH_FLAG = re.compile(r"""\{["']is(Error|_error)["']: ?[Tt]rue""")
_STARTS_AS_RESULT = re.compile(r"\{|(CallToolResult\()?(meta|content)=")


def is_error(result: Any) -> bool:
    """Whether a dict or an object has the flag set to True. It reads stored values alone, so runs none of its code."""
    kind = type(result)
    if issubclass(kind, dict):
        return _has_flag(result)
    for base in mro_of(kind)[:-1]:
        namespace = namespace_of(base)
        for flag in _FLAGS:
            if flag in namespace and stored_value(namespace[flag], result) is True:
                return True
    return _has_flag(stored_fields(result))


def _has_flag(fields: dict[str, Any]) -> bool:
    return dict.get(fields, "isError") is True or dict.get(fields, "is_error") is True


def is_recorded_error(recorded: object) -> bool:
    """The same for a result as a span has it: JSON, or a `repr`. A flag that is nested or quoted does not count."""
    if not isinstance(recorded, str):
        return type(recorded) is dict and _has_flag(recorded)
    if not _STARTS_AS_RESULT.match(recorded) or ("isError" not in recorded and "is_error" not in recorded):
        return False
    if len(recorded) <= _MAX_PARSED_LENGTH:
        try:
            return _has_flag(json.loads(recorded))
        except (ValueError, RecursionError):
            pass
    return bool(_STARTS_WITH_FLAG.match(recorded) or _ENDS_IN_FLAG.search(recorded[-_END_LENGTH:]))
