"""The redactor: one policy for masking secrets in all that leaves the process or is stored."""

import contextlib
import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeGuard

from agent_otel._model.values import encodable
from agent_otel._redaction.keys import SecretKeys
from agent_otel._redaction.media import SLICE
from agent_otel._redaction.rules import TextRules
from agent_otel._redaction.scanner import Scanner
from agent_otel._redaction.shapes import MASK

_MAX_DEPTH = 100
_MAX_CACHED_LENGTH = 200
_MAX_CACHED_TEXTS = 4096
_MAX_MESSAGE_LENGTH = 32_768
_MAX_MESSAGES_BYTES = 2 * 2**20
_ENTRY_BYTES = 100
_SCHEMA_WORDS = frozenset(("type", "description", "title", "format", "minLength", "maxLength"))
_OPTION_OR_HEADER = re.compile(r"[\w.-]++")


class Redactor:
    """Masks secrets in text and in nested values, by key and by shape.

    Each method returns the very object that it was given when nothing changes, so callers can compare with `is`.
    Text in a result can always be encoded as UTF-8.
    """

    def __init__(self, more_keys: Iterable[str] = ()) -> None:
        self._keys = SecretKeys(more_keys)
        self._rules = TextRules(self._keys)
        self._scanner = Scanner(self._keys.user_hints)
        # Spans repeat the same keys and names, so most cost one look-up.
        self._clean_texts: set[str] = set()
        self._clean_keys: set[str] = set()
        # Each call of a chat repeats the messages before it.
        self._messages: dict[str, str | None] = {}  # None for one that is clean
        self._messages_bytes = 0
        self._expected: dict[int, str] = {}  # clean texts, by their identity

    def text(self, text: str, depth: int = 0) -> str:
        if len(text) <= _MAX_CACHED_LENGTH:
            if text in self._clean_texts:
                return text
        elif id(text) in self._expected:
            return text
        elif len(text) <= _MAX_MESSAGE_LENGTH and (known := self._messages.get(text, "")) != "":
            return known or text
        result = encodable(text)
        if self._scanner.is_suspect(result):
            result = self._mask(result, depth)
        if result != text:
            self._remember_message(text, result)
            return result
        _remember(self._clean_texts, text)
        self._remember_message(text, None)
        return text

    @contextlib.contextmanager
    def expecting(self, values: Iterable[object]) -> Iterator[None]:
        """Scan the long texts among these values at once, which is far cheaper than when the block asks for each."""
        texts = {id(value): value for value in values if type(value) is str and len(value) > _MAX_CACHED_LENGTH}
        clean = self._scanner.clean_among([text for text in texts.values() if encodable(text) is text])
        try:
            self._expected.update({id(text): text for text in clean})
            yield
        finally:
            for text in clean:
                self._expected.pop(id(text), None)

    def _remember_message(self, text: str, masked: str | None) -> None:
        if _MAX_CACHED_LENGTH < len(text) <= _MAX_MESSAGE_LENGTH:
            size = _ENTRY_BYTES + sys.getsizeof(text) + sys.getsizeof(masked)
            if self._messages_bytes + size > _MAX_MESSAGES_BYTES:
                self._messages_bytes = 0
                self._messages.clear()
            self._messages_bytes += size
            self._messages[text] = masked

    def member(self, key: str, value: Any, depth: int = 0) -> Any:
        """Redact a value that is kept under `key`. Under a secret key, the whole of it is masked."""
        if value is None or isinstance(value, bool) or key not in self._keys or _is_schema(value):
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
            return self._rules.mask(_flat(value))  # too deep to walk, so it goes as text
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
        if text[:100].lstrip().startswith(("{", "[", '"')) and (within := self._mask_json(text, depth)) is not None:
            return within
        return self._rules.mask(text)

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
            with self.expecting(it for it in _leaves(parsed) if isinstance(it, str) and it not in self._messages):
                masked = self.value(parsed, depth)
            if masked is parsed and not has_repeats:
                return text
            return _dumps(masked, len(text))
        except (ValueError, RecursionError):
            return None


def _is_schema(value: object) -> bool:
    """Whether it describes a text parameter, as a tool's definition does, with no default or example."""
    return isinstance(value, dict) and value.keys() <= _SCHEMA_WORDS and value.get("type") == "string"


def _is_key_of_next(item: object, length: int) -> TypeGuard[str]:
    """Whether a list's item is the key of the next one: a command line's option, or a header's name in a pair."""
    if not isinstance(item, str) or len(item) > _MAX_CACHED_LENGTH or not _OPTION_OR_HEADER.fullmatch(item):
        return False
    return item.startswith("--") or (length == 2 and ("-" in item or item.lower() in ("authorization", "cookie")))


def _leaves(parsed: object) -> Iterator[object]:
    pending = [parsed]
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            pending += value.values()
        elif isinstance(value, list):
            pending += value
        else:
            yield value


def _dumps(value: object, length: int) -> str:
    encoder = json.JSONEncoder(ensure_ascii=False)
    if length <= SLICE:
        return encoder.encode(value)
    return "".join(encoder.iterencode(value))  # slower, but it lets other threads run


def _flat(value: object) -> str:
    if not isinstance(value, str):
        value = json.dumps(value, default=str, ensure_ascii=False)
    return encodable(value)


def _remember(known: set[str], text: str) -> None:
    if len(text) <= _MAX_CACHED_LENGTH:
        if len(known) >= _MAX_CACHED_TEXTS:
            known.clear()
        known.add(text)
