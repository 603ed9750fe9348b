"""The redactor: one policy for masking secrets in all that leaves the process or is stored."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard

from agent_otel._model.values import encodable
from agent_otel._redaction.assignments import Assignments
from agent_otel._redaction.keys import SecretKeys
from agent_otel._redaction.shapes import MASK, mask_shapes

_MAX_DEPTH = 100
_MAX_CACHED_LENGTH = 200
_MAX_CACHED_TEXTS = 4096


class Redactor:
    """Masks secrets in text and in nested values, by key and by shape.

    Each method returns the very object that it was given when nothing changes, so callers can compare with `is`.
    Text in a result can always be encoded as UTF-8.
    """

    def __init__(self, more_keys: Iterable[str] = ()) -> None:
        self._keys = SecretKeys(more_keys)
        self._assignments = Assignments(self._keys)
        # Spans repeat the same keys and names, so most cost one look-up.
        self._clean_texts: set[str] = set()
        self._clean_keys: set[str] = set()

    def text(self, text: str, depth: int = 0) -> str:
        if len(text) <= _MAX_CACHED_LENGTH and text in self._clean_texts:
            return text
        result = self._mask(encodable(text), depth)
        if result != text:
            return result
        _remember(self._clean_texts, text)
        return text

    def member(self, key: str, value: Any, depth: int = 0) -> Any:
        """Redact a value that is kept under `key`. Under a secret key, the whole of it is masked."""
        if value is None or isinstance(value, bool) or key not in self._keys:
            return self.value(value, depth)
        if value == MASK:
            return value
        return MASK

    def mapping(self, mapping: Mapping[str, Any], depth: int = 0) -> Mapping[str, Any]:
        changed: dict[str, tuple[str, Any]] = {}
        clean_keys = self._clean_keys
        clean_texts = self._clean_texts
        for key, value in mapping.items():
            if key in clean_keys:
                kind = type(value)
                if (kind is str and len(value) <= _MAX_CACHED_LENGTH and value in clean_texts) or kind is int:
                    continue
                new_key = key
                new_value = self.value(value, depth)
            else:
                new_key = self.text(key, depth)
                new_value = self.member(key, value, depth)
                if new_key is key and key not in self._keys and key != "value":
                    _remember(clean_keys, key)
                elif key == "value" and isinstance(name := mapping.get("name", mapping.get("key")), str):
                    new_value = self.member(name, value, depth)  # a header, as {"name": ..., "value": ...}
            if new_key is not key or new_value is not value:
                changed[key] = (new_key, new_value)
        if not changed:
            return mapping
        return dict(changed.get(key, (key, value)) for key, value in mapping.items())

    def value(self, value: Any, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            flat = _flat(value)  # too deep to walk, so it goes as text
            return self._assignments.mask(mask_shapes(flat, flat.lower()))
        if isinstance(value, str):
            return self.text(value, depth + 1)
        if isinstance(value, Mapping):
            return self.mapping(value, depth + 1)
        if isinstance(value, list | tuple):
            return self._sequence(value, depth + 1)
        if isinstance(value, bytes):
            text = value.decode("latin-1").replace("\0", "\1")
            if self.text(text, depth + 1) is not text:
                return MASK
        return value

    def _sequence(self, items: Sequence[Any], depth: int) -> Sequence[Any]:
        masked = []
        is_changed = False
        previous = None
        for item in items:
            if _is_key_of_next(previous, len(items)):
                new_item = self.member(previous, item, depth)
            else:
                new_item = self.value(item, depth)
            if new_item is not item:
                is_changed = True
            masked.append(new_item)
            previous = item
        if not is_changed:
            return items
        if isinstance(items, tuple):
            return tuple(masked)
        return masked

    def _mask(self, text: str, depth: int) -> str:
        lowered = text.lower()
        has_hint = any(hint in lowered for hint in self._keys.hints)
        masked = mask_shapes(text, lowered)
        if not has_hint and masked == text and "\\u00" not in text and "\\/" not in text:
            return text
        if text[:100].lstrip().startswith(("{", "[", '"')) and (within := self._mask_json(text, depth)) is not None:
            return within
        if has_hint:
            return self._assignments.mask(masked)
        return masked

    def _mask_json(self, text: str, depth: int) -> str | None:
        """Mask within a JSON text. Return None if it is not JSON, or nests too deeply to be walked."""
        has_repeats = False

        def to_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            nonlocal has_repeats
            mapping = dict(pairs)
            if len(mapping) < len(pairs):  # a repeated key hides its earlier value, which might be a secret
                has_repeats = True
            return mapping

        try:
            parsed = json.loads(text, object_pairs_hook=to_mapping, strict=False)
            masked = self.value(parsed, depth)
            if masked is parsed and not has_repeats:
                return text
            return json.dumps(masked, ensure_ascii=False)
        except (ValueError, RecursionError):
            return None


def _is_key_of_next(item: object, length: int) -> TypeGuard[str]:
    """Whether a list's item is the key of the next one: a command line's option, or a header's name in a pair."""
    if not isinstance(item, str) or len(item) > _MAX_CACHED_LENGTH or "=" in item:
        return False
    return item.startswith("--") or (length == 2 and ("-" in item or item.lower() in ("authorization", "cookie")))


def _flat(value: object) -> str:
    if not isinstance(value, str):
        value = json.dumps(value, default=str, ensure_ascii=False)
    return encodable(value)


def _remember(known: set[str], text: str) -> None:
    if len(text) <= _MAX_CACHED_LENGTH:
        if len(known) >= _MAX_CACHED_TEXTS:
            known.clear()
        known.add(text)
