"""Sums the families of several workers."""

from collections.abc import Mapping

from agent_otel._export.prometheus.families import Buckets, Family, newest, with_label

Families = dict[str, Family]
FirstBounds = dict[str, list[float]]  # by histogram: the bounds that get no label of their own


def add_worker(total: Families, families: Mapping[str, Family], first_bounds: FirstBounds, worker: str | None) -> None:
    """Add one worker's families to the total.

    Gauges are not summed: each gets a `worker` label. Those of a dead worker, whose `worker` is None, are left out.
    """
    for name, family in families.items():
        if family.type == "gauge" and worker is None:
            continue
        merged = total.setdefault(name, Family(family.type, family.help, unit=family.unit))
        if merged.type != family.type:
            continue
        merged.exemplars = newest(merged.exemplars, family.exemplars)
        for labels, value in family.series.items():
            if family.type == "gauge":
                labels = with_label(labels, "worker", worker or "")
            elif isinstance(value, Buckets):
                owner = f"{name} {dict(labels).get('otel_scope_name', '')}"
                if value.bounds != first_bounds.setdefault(owner, value.bounds):
                    bounds = ",".join(map(str, value.bounds))
                    if ("bounds", bounds) not in labels:  # the dead workers' sum has it already
                        labels = with_label(labels, "bounds", bounds)
            merged.add(labels, value)


def end_what_was_running(families: Families) -> None:
    """Count a dead worker's unfinished operations as abandoned, or they would show as running for ever."""
    for name, started in list(families.items()):
        ended = families.get(f"{name.removesuffix('_started')}_ended")
        if name.endswith(("_runs_started", "_calls_started", "_requests_started")) and ended is not None:
            running = {labels: count for labels, count in started.series.items() if not isinstance(count, Buckets)}
            for labels, count in ended.series.items():
                entity = tuple(label for label in labels if label[0] != "status")
                if entity in running and not isinstance(count, Buckets):
                    running[entity] -= count
            for entity, count in running.items():
                if count > 0:
                    ended.add(with_label(entity, "status", "abandoned"), count)
