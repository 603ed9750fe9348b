"""The fleet's sampler, with two services that send straight to it."""

import json

from support.collector import CONFIGS, Collector
from support.processes import wait_for

FRONT = """
    import json
    from opentelemetry import propagate, trace
    import agent_otel as ao

    requests = {}
    for outcome in ("fine", "failed", "refused", "slow"):
        with ao.agent(outcome), ao.tool("ask"):
            propagate.inject(requests.setdefault(outcome, {}))
    print(json.dumps(requests), flush=True)
    input()
    trace.get_tracer_provider().force_flush()
    print("sent", flush=True)
    input()
    for outcome in ("fine", "failed"):
        trace.get_tracer("front").start_span("late", propagate.extract(requests[outcome])).end()
"""
BACK = """
    import json
    import time
    from opentelemetry import context, propagate, trace
    import agent_otel as ao

    for outcome, headers in json.loads(input()).items():
        context.attach(propagate.extract(headers))
        with ao.agent("worker") as run:
            if outcome == "failed":
                run.fail("Broken")
            if outcome == "refused":
                ao.refuse("policy")
            if outcome == "slow":
                trace.get_tracer("back").start_span("wait", start_time=time.time_ns() - 121 * 10**9).end()
    print("done", flush=True)
    input()
"""


def tell(program, line="\n"):
    program.stdin.write(line)
    program.stdin.flush()


def test_failed_refused_and_slow_traces_are_kept_whole_across_services(tmp_path, programs, receiver):
    collector = Collector(CONFIGS["fleet-sampler"], tmp_path, receiver.url, DECISION_WAIT="4s", KEEP_PERCENT=0)
    variables = collector.as_destination("grpc") | {"OTEL_METRICS_EXPORTER": "none", "OTEL_BSP_SCHEDULE_DELAY": 600_000}
    with (
        collector.running(),
        programs.start(FRONT, OTEL_SERVICE_NAME="front", **variables) as front,
        programs.start(BACK, OTEL_SERVICE_NAME="back", **variables) as back,
    ):
        requests = front.stdout.readline()
        tell(back, requests)
        assert back.stdout.readline() == "done\n"
        # The part in which nothing went wrong arrives first.
        tell(front)
        assert front.stdout.readline() == "sent\n"
        tell(back)
        wait_for(lambda: len({span.trace_id for span in receiver.spans}) >= 3)
        tell(front)
        wait_for(lambda: "late" in [span.name for span in receiver.spans])

    outcomes = {headers["traceparent"].split("-")[1]: outcome for outcome, headers in json.loads(requests).items()}
    kept = {}
    for span in receiver.spans:
        kept.setdefault(outcomes[span.trace_id], []).append((span.resource["service.name"], span.name))

    def whole(outcome, *more):
        front_part = [("front", f"invoke_agent {outcome}"), ("front", "execute_tool ask")]
        return sorted([*front_part, ("back", "invoke_agent worker"), *more])

    assert {outcome: sorted(spans) for outcome, spans in kept.items()} == {
        "failed": whole("failed", ("front", "late")),
        "refused": whole("refused"),
        "slow": whole("slow", ("back", "wait")),
    }
