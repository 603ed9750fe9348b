"""The recording rules, and the file that holds them and the alerts."""

from collections.abc import Iterator

import yaml
from alerts import Rule, alerts
from names import HEALTH_COUNTERS, Names, rate_of
from prices import TokenPrice
from promql import Series, growth, quantile, running, share, total

from agent_otel._metrics import catalog

_HEADER = "# Written by `python collector-config/generator`. Change that, not this.\n"


def _record(series: Series, expression: str) -> Rule:
    return {"record": series.name, "expr": expression}


def _rates(names: Names) -> Iterator[Rule]:
    for counter in (*(names.raw(metric) for metric in catalog.METRICS if metric.type == "counter"), *HEALTH_COUNTERS):
        yield _record(rate_of(counter), f"{total(growth(counter, '5m'), 'job', *counter.labels)} / 300")


def _operations(names: Names) -> Iterator[Rule]:
    for kind, family in catalog.FAMILIES.items():
        yield _record(names.running(kind), running(names.raw(family.started), names.raw(family.ended)))
        ended = names.rate(family.ended)
        ratio = names.error_ratio(kind)
        yield _record(ratio, share(ended.where('status="error"'), ended, "job", *ratio.labels))
    duration = names.raw(catalog.FAMILIES["agent"].duration)
    yield _record(names.agent_p95, quantile(0.95, duration, "5m", "job", *names.agent_p95.labels))
    first_token = names.raw(catalog.FIRST_TOKEN)
    yield _record(names.first_token_p95, quantile(0.95, first_token, "5m", "job", *names.first_token_p95.labels))


def _cost(names: Names, prices: list[TokenPrice]) -> Iterator[Rule]:
    for *labels, dollars in prices:
        yield {
            **_record(names.price, f"vector({dollars})"),
            "labels": dict(zip(names.price.labels, labels, strict=True)),
        }
    sides = (
        f'{names.rate(tokens)}\n  * on (model, type) group_left (direction) {names.price}{{direction="{direction}"}}'
        for direction, tokens in (("input", catalog.INPUT_TOKENS), ("output", catalog.OUTPUT_TOKENS))
    )
    yield _record(names.token_cost, total("\nor ".join(sides), "job", *names.token_cost.labels) + " / 1e6")


class _Dumper(yaml.SafeDumper):
    """Writes a query of several lines as a block."""


def _represent_text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    if "\n" in text:
        return dumper.represent_scalar("tag:yaml.org,2002:str", text, style="|")
    return dumper.represent_str(text)


_Dumper.add_representer(str, _represent_text)


def rules_file(names: Names, prices: list[TokenPrice]) -> str:
    # One group runs in order, so each rule reads what those above it have just recorded.
    rules = [*_rates(names), *_operations(names), *_cost(names, prices), *alerts(names)]
    groups = [{"name": f"agent-otel-{names.prefix}", "rules": rules}]
    return _HEADER + yaml.dump({"groups": groups}, Dumper=_Dumper, sort_keys=False, width=120)
