"""A page's URL, which holds all of its state: filters, sort, page and selection."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlencode

from agent_otel._dashboard.periods import parsed_time
from agent_otel._model.status import STATUSES

# These hold from page to page. The others pick single runs, so they stay with a list of runs or sessions.
SHARED_FILTERS = (
    "since",
    "until",
    "team",
    "project",
    "profile",
    "user",
    "service",
    "release",
    "agent",
    "model",
    "label",
)
FILTERS = (*SHARED_FILTERS, "status", "has_errors", "tool", "error", "error_type", "session")
RUN_STATUSES = ("running", *STATUSES)
_LAST_PAGE = 1_000_000

Value = str | int | Sequence[str] | None


@dataclass(frozen=True)
class Address:
    """A path and its parameters. Each method that returns an address leaves this one as it is."""

    path: str
    pairs: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        if not self.pairs:
            return self.path
        return f"{self.path}?{self.query}"

    @property
    def query(self) -> str:
        return urlencode(self.pairs, safe=":")

    def get(self, name: str) -> str | None:
        return dict(self.pairs).get(name)

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.pairs if key == name]

    def changed(self, **values: Value) -> "Address":
        """With other values, and so back on the first page. None removes a parameter."""
        pairs = [pair for pair in self.pairs if pair[0] not in values and pair[0] != "page"]
        for name, value in values.items():
            if isinstance(value, str | int):
                pairs.append((name, str(value)))
            elif value is not None:
                pairs += [(name, each) for each in value]
        return Address(self.path, tuple(pairs))

    def without(self, name: str, value: str) -> "Address":
        return self.changed(**{name: [other for other in self.all(name) if other != value]})

    def to(self, path: str, **values: Value) -> "Address":
        """Another page, under the same filters."""
        return self._keeping(path, FILTERS).changed(**values)

    def section(self, path: str) -> "Address":
        """Another page, under the filters that all pages share."""
        return self._keeping(path, SHARED_FILTERS)

    def run(self, trace_id: str, operation_id: str | None = None) -> "Address":
        return self.to(f"/runs/{trace_id}", op=operation_id)

    def session(self, session_id: str) -> "Address":
        return self.section("/session").changed(id=session_id)

    def where(self, key: str, value: str) -> "Address":
        """Narrowed to one value of a key by which the store groups, such as `team` or `label:plan`."""
        if not key.startswith("label:"):
            return self.changed(**{key: value})
        prefix = f"{key.removeprefix('label:')}="
        others = [label for label in self.all("label") if not label.startswith(prefix)]
        return self.changed(label=[*others, prefix + value])

    def submitted(self) -> "Address":
        """Where a form leads. Its field `keep` has the page's earlier parameters, and an empty field clears one."""
        address = Address(self.path, tuple(parse_qsl(self.get("keep") or "", keep_blank_values=True)))
        for name, sent in self.pairs:
            # A browser sends a menu's line breaks as CR LF, and drops those of a text field.
            value = sent.replace("\r\n", "\n")
            if value and value == (address.get(name) or "").replace("\r", "").replace("\n", ""):
                continue
            if name == "label" and value:
                key, _, value = value.partition("=")
                address = address.where(f"label:{key}", value)
            elif name not in ("keep", "label"):
                address = address.changed(**{name: value or None})
        return address

    @property
    def page(self) -> int:
        given = self.get("page") or "1"
        if not (given.isdecimal() and len(given) < 10 and 1 <= int(given) <= _LAST_PAGE):
            raise ValueError(f"page={given!r} is not valid: expected 1 to {_LAST_PAGE:,}")
        return int(given)

    def choice(self, name: str, allowed: Sequence[str]) -> str:
        """A parameter that has one of a few values. The first is the default."""
        given = self.get(name) or allowed[0]
        if given not in allowed:
            raise ValueError(f"{name}={given!r} is not valid: expected {', '.join(allowed)}")
        return given

    @property
    def chips(self) -> list[tuple[str, str]]:
        """The filters that are set, but for the period."""
        return [(name, value) for name, value in self.pairs if name in FILTERS and name not in ("since", "until")]

    @property
    def unfiltered(self) -> "Address":
        return self.changed(**dict.fromkeys(FILTERS))

    def filters(self) -> dict[str, Any]:
        """The filters as the store takes them. A status is a run's on every page, so a session is found by any run."""
        # The empty text is the message of an error that has none.
        found: dict[str, Any] = {
            name: value for name, value in self.pairs if name in FILTERS and (value or name == "error")
        }
        for name in found.keys() & {"since", "until"}:
            found[name] = parsed_time(found[name])
        if "since" in found and "until" in found and found["since"] >= found["until"]:
            raise ValueError("the period must start before it ends")
        if "status" in found:
            del found["status"]
            found["run_status"] = self.choice("status", RUN_STATUSES)
        if "label" in found:
            found["label"] = dict(label.partition("=")[::2] for label in self.all("label"))
        return found

    def _keeping(self, path: str, names: Iterable[str]) -> "Address":
        return Address(path, tuple(pair for pair in self.pairs if pair[0] in names))
