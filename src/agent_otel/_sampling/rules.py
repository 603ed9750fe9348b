"""Which spans keep their trace."""

import fnmatch
import re
from collections.abc import Callable, Mapping
from typing import Any

from opentelemetry.sdk.trace import ReadableSpan

from agent_otel._compat.spans import attributes_of
from agent_otel._config.settings import Settings
from agent_otel._model import keys

EntityName = Callable[[str, str, Mapping[str, Any]], str | None]  # of a span's name, scope and attributes


class KeepRules:
    """The rules that keep a trace at any rate: a failure, a limit or threshold, or an always-on name.

    `entity_name` and `has_failed` come from the pipeline, so that sampling and metrics agree on both.
    """

    def __init__(self, settings: Settings, entity_name: EntityName, has_failed: Callable[[ReadableSpan], bool]) -> None:
        globs = settings.always_on
        self._pattern = re.compile("|".join(map(fnmatch.translate, globs))) if globs else None
        self._entity_name = entity_name
        self._has_failed = has_failed if settings.always_error else None
        self.has_globs = bool(globs)
        has_limits = bool(settings.always_above or settings.limits or settings.team_budgets)
        self.can_keep = bool(globs) or settings.always_error or has_limits

    def is_operation(self, name: str, attributes: Mapping[str, Any]) -> bool:
        return self._entity_name(name, "", attributes) is not None

    def matches(self, name: str, scope: str, attributes: Mapping[str, Any]) -> bool:
        if self._pattern is None:
            return False
        if self._pattern.match(name):
            return True
        entity = self._entity_name(name, scope, attributes)
        return entity is not None and self._pattern.match(entity) is not None

    def keeps(self, span: ReadableSpan) -> bool:
        if self._has_failed is not None and self._has_failed(span):
            return True
        attributes = attributes_of(span)
        if keys.LIMIT in attributes or keys.KEPT_ABOVE in attributes:
            return True
        if not self.has_globs:
            return False
        scope = span.instrumentation_scope
        return self.matches(span.name, scope.name if scope else "", attributes)
