"""The one policy for all that leaves the process or is stored."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard

from agent_otel._model.values import encodable
from agent_otel._redaction.assignments import Assignments
from agent_otel._redaction.keys import SecretKeys
from agent_otel._redaction.shapes import MASK, mask_shapes

_MAX_DEPTH = 100
_SHORT = 200
_MAX_REMEMBERED = 4096


class Redactor:
    """Each method returns the very object that it was given when nothing changes. Results can also be encoded."""

    def __init__(self, more_keys: Iterable[str] = ()) -> None:
        self._keys = SecretKeys(more_keys)
        self._assignments = Assignments(self._keys)
        # Spans repeat the same keys and names, so most cost one look-up.
        self._clean_texts: set[str] = set()
        self._clean_keys: set[str] = set()

    def text(self, text: str, depth: int = 0) -> str:
        if len(text) <= _SHORT and text in self._clean_texts:
            return text
        result = self._mask(encodable(text), depth)
        if result != text:
            return result
        _remember(self._clean_texts, text)
        return text

    def member(self, key: str, value: Any, depth: int = 0) -> Any:
        """The value that is kept under a key."""
        if value is not None and not isinstance(value, bool) and key in self._keys:
            return value if value == MASK else MASK
        return self.value(value, depth)

    def mapping(self, mapping: Mapping[str, Any], depth: int = 0) -> Mapping[str, Any]:
        changed: dict[str, tuple[str, Any]] = {}
        clean_keys, clean_texts = self._clean_keys, self._clean_texts
        for key, value in mapping.items():
            if key in clean_keys:
                kind = type(value)
                if (kind is str and len(value) <= _SHORT and value in clean_texts) or kind is int:
                    continue
                new_key, new_value = key, self.value(value, depth)
            else:
                new_key, new_value = self.text(key, depth), self.member(key, value, depth)
                if new_key is key and key not in self._keys and key != "value":
                    _remember(clean_keys, key)
                elif key == "value" and isinstance(name := mapping.get("name", mapping.get("key")), str):
                    new_value = self.member(name, value, depth)  # a header, as {"name": ..., "value": ...}
            if new_key is not key or new_value is not value:
                changed[key] = (new_key, new_value)
        return dict(changed.get(key, (key, value)) for key, value in mapping.items()) if changed else mapping

    def value(self, value: Any, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            # Too deep to walk, so it goes as text.
            return self._assignments.mask(mask_shapes(flat := _flat(value), flat.lower()))
        if isinstance(value, str):
            return self.text(value, depth + 1)
        if isinstance(value, Mapping):
            return self.mapping(value, depth + 1)
        if isinstance(value, list | tuple):
            return self._sequence(value, depth + 1)
        if isinstance(value, bytes):
            text = value.decode("latin-1").replace("\0", "\1")
            return value if self.text(text, depth + 1) is text else MASK
        return value

    def _sequence(self, items: Sequence[Any], depth: int) -> Sequence[Any]:
        masked = [
            self.member(before, item, depth) if _names_next(before, len(items)) else self.value(item, depth)
            for before, item in zip((None, *items), items, strict=False)
        ]
        is_same = all(new is old for new, old in zip(masked, items, strict=True))
        return items if is_same else tuple(masked) if isinstance(items, tuple) else masked

    def _mask(self, text: str, depth: int) -> str:
        lowered = text.lower()
        has_hint = any(hint in lowered for hint in self._keys.hints)
        masked = mask_shapes(text, lowered)
        if not has_hint and masked == text and "\\u00" not in text and "\\/" not in text:
            return text
        if text[:100].lstrip().startswith(("{", "[", '"')) and (within := self._mask_json(text, depth)) is not None:
            return within
        return self._assignments.mask(masked) if has_hint else masked

    def _mask_json(self, text: str, depth: int) -> str | None:
        """None where the text is not JSON, or nests too deeply to be walked."""
        has_repeats = False

        def to_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            nonlocal has_repeats
            mapping = dict(pairs)
            has_repeats |= len(mapping) < len(pairs)  # the value that is passed over might be a secret
            return mapping

        try:
            parsed = json.loads(text, object_pairs_hook=to_mapping, strict=False)
            masked = self.value(parsed, depth)
            return text if masked is parsed and not has_repeats else json.dumps(masked, ensure_ascii=False)
        except (ValueError, RecursionError):
            return None


def _names_next(item: object, length: int) -> TypeGuard[str]:
    """A command line's option, or a header as a pair. Any other list of words is only that."""
    if not isinstance(item, str) or len(item) > _SHORT or "=" in item:
        return False
    return item.startswith("--") or (length == 2 and ("-" in item or item.lower() in ("authorization", "cookie")))


def _flat(value: object) -> str:
    return encodable(value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False))


def _remember(known: set[str], text: str) -> None:
    if len(text) <= _SHORT:
        if len(known) >= _MAX_REMEMBERED:
            known.clear()
        known.add(text)
