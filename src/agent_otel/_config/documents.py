"""Reads a YAML or JSON file, in whichever encoding an editor or a shell saved it."""

import codecs
import json
import os
import re
import stat
from collections.abc import Iterable
from typing import Any

from agent_otel._config import extras

MAX_BYTES = 1024 * 1024
# What these two match is removed, but its line stays, so that an error still gives the right line number.
_CODE_FENCE = re.compile(r"^```\w*(?=[ \t\r]*$)", re.MULTILINE)  # copied from a page along with the sample
_COMMENT_LINE = re.compile(r"^[ \t]*//[^\r\n]*", re.MULTILINE)  # which editors allow in JSON
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_mapping(path: str) -> dict[str, Any]:
    """The mapping in a file. Raises ValueError with the cause, and never quotes the file, which may hold a key."""
    try:
        document = _parse_bytes(_read(path))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(document, dict | None):
        raise ValueError("expected a mapping of keys to values at the top")
    return document or {}


def read_text(path: str) -> str:
    data = _read(path)
    return data.decode(_encoding_of(data), "replace").lstrip("\ufeff")


def _read(path: str) -> bytes:
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise ValueError("it is not a file")
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError("it is larger than the limit of 1 MiB")
    return data


def _encoding_of(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        # No byte order mark, but a zero byte: the position of the zero gives the order.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def _parse_bytes(data: bytes) -> object:
    encoding = _encoding_of(data)
    try:
        return _parse(data.decode(encoding))
    except UnicodeDecodeError as error:
        # A legacy code page cannot be told from another, but does not matter where only comments use it.
        one, other = (_parse(data.decode(encoding, handling)) for handling in ("replace", "ignore"))
        if one != other:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"line {line} is not {encoding.upper()}; save the file as UTF-8") from None
        return one


def _parse(text: str) -> object:
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\xa0", " ")
    text = _CODE_FENCE.sub("", text)
    as_json = _COMMENT_LINE.sub("", text)
    try:
        return json.loads(as_json, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        json_fault = f"it is not valid JSON, at line {error.lineno}: {error.msg}"
    try:
        return _parse_yaml(text)
    except ValueError:
        if as_json.lstrip().startswith("{"):
            raise ValueError(json_fault) from None
        raise


def _without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {key!r} is given twice")
        mapping[key] = value
    return mapping


def _parse_yaml(text: str) -> object:
    if not extras.has_module("yaml"):
        raise ValueError(extras.advice("reading YAML", "otel"))
    import yaml

    class Loader(yaml.BaseLoader):
        """A loader that leaves every scalar as text: YAML would guess wrong at `no` and `1.10`."""

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
            pairs = [(str(self.construct_object(key)), self.construct_object(value)) for key, value in node.value]
            mapping = _without_repeats(pairs)
            merged = mapping.pop("<<", {})
            if isinstance(merged, dict):
                return merged | mapping
            return mapping | {"<<": merged}

        def construct_scalar(self, node: yaml.ScalarNode | yaml.MappingNode) -> Any:
            if isinstance(node, yaml.ScalarNode) and not node.style and node.value in ("", "~", "null"):
                return None
            return node.value

    try:
        return yaml.load("\n".join(line.rstrip() for line in text.splitlines()), Loader)
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}" if error.problem_mark else "the end"
        cause = re.sub(r"'[^']{4,}'", "", str(error.problem))
        if "'\\t'" in cause:
            cause = "indent with spaces, not tabs"
        raise ValueError(f"it is neither YAML nor JSON, at {where}: {cause.strip()}") from None
    except yaml.YAMLError:
        raise ValueError("it is neither YAML nor JSON: it holds a control character") from None
