"""Parses times as people type them, and converts between the forms that we store."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_AGO = re.compile(r"(\d{1,9}(?:\.\d+)?) ?(s|m|h|d|w)(?:ec|econds?|in|inutes?|r|ours?|ays?|eeks?)?(?: ago)?")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def moment(given: datetime | str) -> datetime:
    """A time in UTC. `2h` means that long ago, and a time with no zone is local."""
    try:
        if isinstance(given, datetime):
            return given.astimezone(UTC)
        text = given.strip()
        now = datetime.now(UTC)
        if ago := _AGO.fullmatch(text.lower()):
            return now - timedelta(seconds=float(ago[1]) * _SECONDS[ago[2]])
        midnight = now.astimezone().replace(hour=0, minute=0, second=0, microsecond=0)
        named = {"now": now, "today": midnight, "yesterday": midnight - timedelta(days=1)}
        return (named.get(text.lower()) or datetime.fromisoformat(text)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise ValueError(f"{given!r} is no time: write 2h, 2026-03-08 or 2026-03-08T14:30:00Z") from None


def to_micros(given: datetime | str) -> int:
    return (moment(given) - _EPOCH) // timedelta(microseconds=1)


def iso_time(nanoseconds: int) -> str:
    """An ISO 8601 time, in UTC and of fixed length, so that the texts sort as the times do."""
    return from_micros(nanoseconds // 1000).isoformat(timespec="microseconds").replace("+00:00", "Z")


def from_micros(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)
