"""Periods of time and the steps that divide them. Every time is in UTC, as the store's days are."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from agent_otel._model.times import moment

Step = Literal["minute", "hour", "day", "week", "month"]
PRESETS = {"1h": "Last hour", "24h": "Last 24 hours", "7d": "Last 7 days", "30d": "Last 30 days"}
INSTANT = timedelta(microseconds=1)
_LENGTHS = {
    "minute": timedelta(minutes=1),
    "hour": timedelta(hours=1),
    "day": timedelta(days=1),
    "week": timedelta(weeks=1),
}
_MONDAY = datetime(1970, 1, 5, tzinfo=UTC)
_YEARS = range(1970, 3000)


def parsed_time(text: str) -> datetime:
    """`7d` means that long ago, and a time with no zone is in UTC."""
    try:
        found = datetime.fromisoformat(text)
    except ValueError:
        if not text[:1].isdigit():  # `today` would be local
            raise ValueError(f"{text!r} is no time: write 2h, 2026-03-08 or 2026-03-08T14:30") from None
        found = moment(text)
    if found.year not in _YEARS:
        raise ValueError(f"{text!r} is not between the years {_YEARS[0]} and {_YEARS[-1]}")
    return found.replace(tzinfo=found.tzinfo or UTC).astimezone(UTC)


def in_url(time: datetime) -> str:
    """As a URL or a form's field has it."""
    return f"{time:%Y-%m-%dT%H:%M}"


def start_of(time: datetime, step: Step) -> datetime:
    if step == "month":
        return start_of(time, "day").replace(day=1)
    return time - (time - _MONDAY) % _LENGTHS[step]


def end_of(start: datetime, step: Step) -> datetime:
    if step == "month":
        return (start + timedelta(days=32)).replace(day=1)
    return start + _LENGTHS[step]


def label(start: datetime, step: Step) -> str:
    if step == "month":
        return f"{start:%b %Y}"
    if step in ("day", "week"):
        return f"{start:%b} {start.day}"
    return f"{start:%b} {start.day} {start:%H:%M}"


@dataclass(frozen=True)
class Period:
    """From `since` up to, but without, `until`."""

    since: datetime
    until: datetime

    @classmethod
    def chosen(cls, since: datetime | None, until: datetime | None, stored: tuple[datetime, datetime]) -> "Period":
        """The filters' period. With none, it is from the first thing `stored` to the last."""
        first, last = stored
        if until is None:
            until = last + INSTANT
            if since is not None:
                until = max(until, datetime.now(UTC), since + INSTANT)
        return cls(since or min(first, until - INSTANT), until)

    @property
    def step(self) -> Literal["minute", "hour", "day", "week"]:
        """The finest that gives a chart few enough bars."""
        length = self.until - self.since
        if length <= timedelta(hours=2):
            return "minute"
        if length <= timedelta(days=4):
            return "hour"
        if length <= timedelta(days=120):
            return "day"
        return "week"
