"""Builds PromQL queries that stay right when series appear, reset or are left behind by a dead process."""

from dataclasses import dataclass, replace

# A dead process's last push stays readable for 5 minutes. This allows one missed push at the default of 60 s.
SILENCE_SECONDS = 150


@dataclass(frozen=True)
class Series:
    """A metric's name, its labels and any matchers. As a string it is a PromQL selector."""

    name: str
    labels: tuple[str, ...] = ()  # besides `job` and `instance`
    matchers: tuple[str, ...] = ()

    def where(self, *matchers: str) -> "Series":
        return replace(self, matchers=(*self.matchers, *matchers))

    def part(self, suffix: str) -> "Series":
        """A histogram's `bucket`, `sum` or `count`."""
        return replace(self, name=f"{self.name}_{suffix}")

    def __str__(self) -> str:
        if not self.matchers:
            return self.name
        return f"{self.name}{{{', '.join(self.matchers)}}}"


def total(vector: Series | str, *by: str) -> str:
    inside = str(vector)
    if "\n" in inside:
        inside = "\n  " + inside.replace("\n", "\n  ") + "\n"
    if not by:
        return f"sum({inside})"
    return f"sum by ({', '.join(by)}) ({inside})"


def growth(counter: Series, window: str) -> str:
    """`increase()`, but a series born in the window counts in full.

    A first failure appears at 1, and so does all that a new process did before its first push. A series that is only
    back from a gap in its process's reports is not new.
    """
    was_silent = f"last_over_time(target_info[1d] offset {window}) unless target_info offset {window}"
    return (
        f"max_over_time({counter}[{window}])\n"
        f"  unless {counter} offset {window}\n"
        f"  unless resets({counter}[{window}]) > 0\n"
        f"  unless on (job, instance) ({was_silent})\n"
        f"or increase({counter}[{window}])"
    )


def share(part: Series | str, whole: Series | str, *by: str) -> str:
    """The ratio of a part to its whole: 0 where the part has no series yet, and nothing where the whole is 0."""
    return f"({total(part, *by)} or 0 * {total(whole, *by)})\n/ ({total(whole, *by)} > 0)"


def alive(series: Series) -> str:
    return f"{series} and time() - timestamp({series}) < {SILENCE_SECONDS}"


def running(started: Series, ended: Series) -> str:
    """Started minus ended, within each process, so that a dead one's unfinished operations drop out."""
    process = ("job", "instance", *started.labels)
    starts = total(alive(started), *process)
    return total(f"clamp_min(\n  {starts}\n  - {total(ended, *process)},\n  0\n)\nor {starts}", "job", *started.labels)


def quantile(rank: float, histogram: Series, window: str, *by: str) -> str:
    """A histogram's quantile. Where there was no measurement it gives nothing, rather than NaN."""
    return f"histogram_quantile({rank}, {total(growth(histogram.part('bucket'), window), *by, 'le')}) > -Inf"


def mean(histogram: Series, window: str, *by: str) -> str:
    """A histogram's mean. `increase()` would take a negative value for a reset, so resets are read from the count."""

    def change(part: str) -> str:
        series = histogram.part(part)
        last = f"last_over_time({series}[{window}])"
        was_reset = f"resets({histogram.part('count')}[{window}]) > 0"
        return total(f"{last} - {series} offset {window}\n  unless {was_reset}\nor {last}", *by)

    return f"{change('sum')}\n/ ({change('count')} > 0)"
