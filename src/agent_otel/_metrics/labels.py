"""Guardrails on metric labels. They remove or fold a label, and never lose the measurement."""

import re
from collections.abc import Hashable, Iterable

from agent_otel._config.metric_settings import prometheus_spelling
from agent_otel._config.settings import Settings
from agent_otel._model.operation import KINDS
from agent_otel._model.session import SessionContext
from agent_otel._redaction.redactor import Redactor
from agent_otel._runtime import health, log
from agent_otel._runtime.health import Labels

OTHER = "other"
MAX_VALUE_LENGTH = 128
_MAX_REPORTED_KEYS = 100
_ID_KEYS = ("trace_id", "span_id", "run_id", "request_id", "user_id", "session_id")
_ENTITY_KEYS = (*KINDS, "name")
_UUID = re.compile(r"[0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}|(?<![0-9a-f])[0-9a-f]{32}(?![0-9a-f])", re.I)


def _spelling_free(key: str) -> str:
    return re.sub(r"[\W_]", "", key).lower()


class _Values:
    """The values that one label has taken."""

    def __init__(self) -> None:
        self.admitted: set[str] = set()
        self.unproven: set[str] = set()  # admitted, but never seen to succeed


class LabelGuard:
    """Drops ids, cuts long values, and caps how many values a label takes.

    Half of each cap is kept for names that have succeeded, since a model can invent names without end.
    """

    def __init__(self, settings: Settings) -> None:
        self._cap = settings.max_label_values
        self._allowed = set(map(_spelling_free, settings.allowed_labels))
        self._blocked = set(map(_spelling_free, settings.blocked_labels))
        self._blocked |= set(map(_spelling_free, _ID_KEYS)) - self._allowed
        self._values: dict[Hashable, _Values] = {}
        self._reported_keys: set[str] = set()
        self._redactor = Redactor(settings.redact_keys)
        self._once = log.Once()

    def labels(self, given: Iterable[tuple[str, str | None]], *, proven: bool = True) -> Labels:
        """A catalog metric's labels, less those with no value. `proven` is whether what they name has succeeded."""
        return tuple(
            (key, self.admit(key, self._fit(key, value), proven=proven or key not in _ENTITY_KEYS))
            for key, value in given
            if value and self.allows(key)
        )

    def allows(self, key: str) -> bool:
        if _spelling_free(key) in self._blocked:
            self.reject("blocked_key", key, "is dropped from metrics; see OTEL_AGENT_ALLOWED_LABELS and BLOCKED_LABELS")
            return False
        return True

    def _fit(self, key: str, value: str) -> str:
        """An entity's name, made fit to be a label."""
        # Only what can survive the cut is searched, however long the name is.
        replaced, found = _UUID.subn("{id}", self._redactor.text(value[: MAX_VALUE_LENGTH * 10]))
        if found:
            self.reject("uuid", key, "held a UUID, which becomes {id}")
        return self._cut(key, replaced)

    def custom_value(self, key: str, value: str) -> str | None:
        if _UUID.search(value, 0, MAX_VALUE_LENGTH * 2) and _spelling_free(key) not in self._allowed:
            self.reject("uuid", key, "held a UUID and was dropped from that measurement")
            return None
        return self._cut(key, self._redactor.member(key, value[: MAX_VALUE_LENGTH * 10]))

    def awaits_proof(self, key: str, value: str) -> bool:
        """Whether the value would be admitted only if its operation succeeds."""
        values = self._values.get(key)
        return (
            values is not None
            and value not in values.admitted
            and len(values.admitted) < self._cap
            and len(values.unproven) >= self._cap // 2
        )

    def admit(self, key: str, value: str, *, proven: bool = True, metric: str | None = None) -> str:
        """The value, or `other` once the label is full. A custom metric's own labels have a cap each."""
        owner = key if metric is None else (metric, key)
        values = self._values.get(owner) or self._values.setdefault(owner, _Values())
        if value in values.admitted:
            if proven:
                values.unproven.discard(value)
            return value
        if len(values.admitted) >= self._cap:
            self.reject("overflow", key)
            return OTHER
        if not proven and self.awaits_proof(key, value):
            self.reject(
                "overflow", key, f"has {len(values.unproven)} names that never succeeded; more become {OTHER!r}"
            )
            return OTHER
        values.admitted.add(value)
        if not proven:
            values.unproven.add(value)
        if len(values.admitted) >= self._cap * 0.8:
            advice = f"has reached 80% of its {self._cap} values; past that they become {OTHER!r}"
            self._once.warn(("overflow", key), f"label {key!r} {advice} (OTEL_AGENT_MAX_LABEL_VALUES)")
        return value

    def reject(self, reason: str, key: str, what_happened: str | None = None) -> None:
        """Count a rejection, and warn of the first of its kind and key."""
        if len(self._reported_keys) < _MAX_REPORTED_KEYS:
            self._reported_keys.add(key)
        known = key if key in self._reported_keys else OTHER
        health.count(health.LABELS_REJECTED, reason=reason, label=known[:MAX_VALUE_LENGTH])
        if what_happened:
            self._once.warn((reason, known), f"label {key[:MAX_VALUE_LENGTH]!r} {what_happened}")

    def _cut(self, key: str, value: str) -> str:
        if len(value) > MAX_VALUE_LENGTH:
            self.reject("too_long", key, f"had a value of over {MAX_VALUE_LENGTH} characters, which was cut")
        return value[:MAX_VALUE_LENGTH]


class SessionLabels:
    """The session labels that catalog metrics also carry, by `OTEL_AGENT_METRIC_LABELS`."""

    def __init__(self, settings: Settings, guard: LabelGuard) -> None:
        self._guard = guard
        self._defaults = {key: settings.labels.get(key) for key in settings.metric_labels}
        self.keys = tuple(map(prometheus_spelling, self._defaults))

    def values_in(self, session_context: SessionContext) -> tuple[str | None, ...]:
        """One for each of `keys`."""
        return tuple(map(session_context.session.labels.get, self._defaults, self._defaults.values()))

    def guarded(self, values: Iterable[str | None]) -> Labels:
        """The values are the application's own, so they are treated as a custom metric's are."""
        guard = self._guard
        return tuple(
            (key, guard.admit(key, fit))
            for key, value in zip(self.keys, values, strict=True)
            if value and guard.allows(key) and (fit := guard.custom_value(key, value))
        )
