"""Outages, refusals, giants and exits, with real processes and loopback servers."""

import time

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from support.console import CONSOLE, ask, finish
from support.processes import free_port, wait_for
from support.receiver import Receiver

EAGER = {"OTEL_BSP_SCHEDULE_DELAY": 10}
QUIET = {"OTEL_METRICS_EXPORTER": "none"}


def for_traces(answer):
    return lambda signal, message: answer() if signal == "traces" else 200


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_spans_wait_for_a_receiver_that_is_down_and_arrive_at_an_exit_just_after_it_returns(programs, protocol):
    port = free_port()
    variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}", "OTEL_EXPORTER_OTLP_PROTOCOL": protocol}
    with programs.start(CONSOLE, **variables, **EAGER) as process:
        ask(process, "calls(900)")
        assert ask(process, "telemetry.flush(2)") == "False"  # several attempts, so the backoff is now long
        with Receiver(protocol, port) as receiver:
            lines = finish(process)
    assert sorted(span.attributes["index"] for span in receiver.spans) == list(range(900))
    assert receiver.total("mastra.tool.calls.ended") == 900
    assert ["do not reach" in line for line in lines if " spans " in line] == [True, False]


@pytest.mark.parametrize("status", [429, 503])
def test_each_change_gives_one_line_one_event_and_moves_the_gauge(programs, any_receiver, status):
    receiver = any_receiver
    receiver.answer = for_traces(lambda: status)
    with programs.start(CONSOLE, **receiver.variables, **EAGER) as process:
        ask(process, "calls(50), telemetry.flush(1), telemetry.flush(0.5)")
        assert [point.as_int for point in receiver.points("agent.otel.destination.up", destination="spans")] == [0]
        receiver.answer = for_traces(lambda: 200)
        wait_for(lambda: ask(process, "telemetry.flush()") == "True")
        lines = finish(process)
    assert (len(receiver.spans), len(lines)) == (50, 2)
    assert receiver.total("agent.otel.destination.up", destination="spans") == 1
    for change in ("failed", "recovered"):
        assert receiver.total("mastra.events.total", event=f"agent_otel.destination.{change}") == 1


def test_retry_after_is_honoured_until_the_exit(programs, receiver):
    answers = iter([(429, {"Retry-After": 120}, b"")])
    receiver.answer = lambda signal, message: next(answers, 200)
    with programs.start(CONSOLE, **receiver.variables, **QUIET) as process:
        assert (ask(process, "calls(1) or telemetry.flush(1)"), len(receiver.attempts)) == ("False", 1)
        finish(process)
    assert len(receiver.spans) == 1


@pytest.mark.parametrize(
    ("variables", "count", "kept"),
    [
        ({}, 5100, 5000),
        ({"OTEL_BSP_MAX_QUEUE_SIZE": 100}, 130, 100),
        ({"OTEL_AGENT_QUEUE_MAX_BYTES": 1_100_000}, 30, 10),
    ],
)
def test_past_the_bound_the_oldest_go_and_are_counted(programs, receiver, variables, count, kept):
    receiver.answer = for_traces(lambda: 503)
    with programs.start(CONSOLE, **receiver.variables, **variables) as process:
        ask(process, f"calls({count}, text='x' * {100_000 if kept == 10 else 1}), telemetry.flush(1)")
        wait_for(
            lambda: (
                ask(process, "ao._runtime.health.levels()['agent_otel_buffered_items', (('buffer', 'spans'),)]")
                == str(kept)
            )
        )
        receiver.answer = for_traces(lambda: 200)
        finish(process)
    assert sorted(span.attributes["index"] for span in receiver.spans) == list(range(count - kept, count))
    assert receiver.total("agent.otel.dropped.total", reason="spans_queue_full") == count - kept


@pytest.mark.parametrize("status", [400, 401])
def test_a_refused_batch_does_not_block_the_rest_and_is_told_once(programs, any_receiver, status):
    any_receiver.answer = lambda signal, message: status if b"execute_tool bad" in message.SerializeToString() else 200
    with programs.start(CONSOLE, **any_receiver.variables) as process:
        for _ in range(4):
            assert ask(process, "calls(2, 'bad') or telemetry.flush()") == "False"
            assert ask(process, "calls(1, 'good') or telemetry.flush()") == "True"
        lines = finish(process)
    assert (len(any_receiver.spans), any_receiver.total("agent.otel.dropped.total", reason="spans_refused")) == (4, 8)
    assert ["do not reach" in line for line in lines] == [True, False]


def test_a_partial_success_is_counted_and_never_retried(programs, any_receiver):
    reply = ExportTraceServiceResponse(partial_success={"rejected_spans": 2, "error_message": "too old"})
    any_receiver.answer = for_traces(lambda: (200, {}, reply.SerializeToString()))
    with programs.start(CONSOLE, **any_receiver.variables) as process:
        assert ask(process, "calls(5) or telemetry.flush()") == "False"
        (line,) = finish(process)
    assert ("too old" in line, len(any_receiver.spans), any_receiver.total("agent.otel.dropped.total")) == (True, 5, 2)


def test_failures_never_loop_through_the_log_exporter(programs, receiver):
    receiver.answer = lambda signal, message: 400
    source = """
        import logging, time
        from opentelemetry import _logs

        class Forward(logging.Handler):
            def emit(self, record):
                _logs.get_logger("app").emit(body=record.getMessage())

        logging.basicConfig(level=logging.DEBUG, handlers=[Forward()])
        logging.getLogger("app").info("hello")
        time.sleep(1)
    """
    programs.run(source, OTEL_LOGS_EXPORTER="otlp", OTEL_BLRP_SCHEDULE_DELAY=1, **QUIET, **receiver.variables)
    assert len(receiver.attempts) == 1


def test_batches_split_by_bytes_and_a_giant_is_cut_and_marked(programs, any_receiver):
    with programs.start(CONSOLE, **any_receiver.variables) as process:
        ask(
            process,
            "calls(50, text='é' * 100_000), calls(1, 'giant', text='x' * 6_000_000), calls(50, text='x' * 100_000)",
        )
        assert (ask(process, "telemetry.flush(30)"), finish(process)) == ("True", [])
    (giant,) = [span for span in any_receiver.spans if span.attributes.get("agent_otel.truncated")]
    assert (giant.name, giant.attributes["text"][-7:], len(any_receiver.spans)) == (
        "execute_tool giant",
        "x…[cut]",
        101,
    )


def test_a_receiver_with_a_smaller_limit_gets_everything_too(programs, receiver):
    receiver.answer = lambda signal, message: 413 if message.ByteSize() > 300_000 else 200
    with programs.start(CONSOLE, **receiver.variables) as process:
        ask(process, "calls(20, text='x' * 100_000), calls(1, items=['word'] * 100_000)")
        assert ask(process, "telemetry.flush(30)") == "True"
    assert len(receiver.spans) == 21


def test_surrogates_and_nul_are_replaced_everywhere(programs, any_receiver):
    source = """
        import contextlib
        from opentelemetry import _logs, metrics, trace
        import agent_otel as ao

        bad = "a\\ud800\\0z"
        attributes = {bad: bad, "list": [bad], "gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": bad}
        with contextlib.suppress(ValueError), ao.agent(bad):
            with trace.get_tracer("library").start_as_current_span(bad, attributes=attributes) as span:
                span.add_event(bad, {bad: bad})
                ao.counter("ours").add(1, {"key": bad})
                metrics.get_meter("library").create_counter("theirs", description=bad).add(1, {bad: bad})
                _logs.get_logger("library").emit(body=bad)
                raise ValueError(bad)
    """
    variables = any_receiver.variables | {"PYTHONWARNINGS": "ignore:The opentelemetry._logs module"}
    assert programs.run(source, OTEL_LOGS_EXPORTER="otlp", **variables).stderr == ""
    good, (tool, _) = "a\ufffd\ufffdz", any_receiver.spans
    assert (tool.name, tool.attributes[good], tool.raw.status.message) == (good, good, f"ValueError: {good}")
    assert any_receiver.total("mastra.tool.errors.total", tool=good, agent=good) == 1
    assert (
        any_receiver.total("ours", key=good),
        any_receiver.total("theirs"),
        any_receiver.logs[0].body.string_value,
    ) == (1, 1, good)


@pytest.mark.parametrize("beside_distro", ["alone", "stock first"], indirect=True)
def test_a_silent_receiver_costs_one_deadline_and_one_line(programs, any_receiver, beside_distro):
    any_receiver.answer = lambda signal, message: None
    variables = (
        any_receiver.variables | beside_distro | {"OTEL_LOGS_EXPORTER": "otlp", "OTEL_EXPORTER_OTLP_TIMEOUT": 200}
    )
    with programs.start(CONSOLE, OTEL_AGENT_SHUTDOWN_TIMEOUT=1, **variables) as process:
        ask(process, "calls(7), __import__('opentelemetry._logs')._logs.get_logger('app').emit(body='hello')")
        (line,) = [line for line in finish(process) if line.startswith("agent-otel")]  # long before the timeout
    assert all(part in line for part in ("in 1 s", "spans: 7", "metrics: 1", "logs: 1"))


BUSY_TO_THE_END = """
    import threading, time
    from opentelemetry import trace

    def end_a_span():
        trace.get_tracer("t").start_span("s").end()

    def busy():
        while True:
            end_a_span(), time.sleep(0.005)

    end_a_span()
    threading.Thread(target=busy, daemon=True).start()
"""


def test_a_receiver_is_not_blamed_for_a_span_that_ends_during_the_last_flush(programs, receiver):
    receiver.answer = lambda signal, message: time.sleep(0.2) or 200
    assert (programs.run(BUSY_TO_THE_END, **receiver.variables).stderr, bool(receiver.spans)) == ("", True)


def test_an_outage_is_reported_at_exit_though_late_spans_pushed_the_others_out(programs, receiver):
    receiver.answer = lambda signal, message: 503
    variables = {"OTEL_BSP_MAX_QUEUE_SIZE": 10, "OTEL_AGENT_SHUTDOWN_TIMEOUT": 2, **receiver.variables}
    assert "spans: " in programs.run(BUSY_TO_THE_END, **variables).stderr.splitlines()[-1]


def test_flush_delivers_or_returns_false_without_waiting_for_the_receiver(programs, any_receiver):
    with programs.start(CONSOLE, OTEL_EXPORTER_OTLP_TIMEOUT=200, **any_receiver.variables) as process:
        assert ask(process, "calls(3) or telemetry.flush()") == "True"
        assert (len(any_receiver.spans), any_receiver.total("mastra.tool.calls.ended")) == (3, 3)
        any_receiver.answer = lambda signal, message: None
        assert ask(process, "calls(3000) or telemetry.flush(0.2)") == "False"


def test_spans_go_in_batches_again_once_a_flush_has_returned(programs, receiver):
    with programs.start(CONSOLE, OTEL_BSP_SCHEDULE_DELAY=600_000, **receiver.variables) as process:
        assert ask(process, "calls(1) or telemetry.flush(600)") == "True"
        for _ in range(20):
            ask(process, "calls(1)")
        assert ask(process, "telemetry.flush(600)") == "True"
    assert (len(receiver.spans), len(receiver.messages("traces"))) == (21, 2)


def test_a_destination_that_is_down_leaves_a_flush_to_those_that_feed_each_other(programs, receiver):
    receiver.answer = lambda signal, message: 503 if signal == "metrics" else 200
    variables = {"OTEL_AGENT_LOG_LEVEL": "info", "OTEL_LOGS_EXPORTER": "otlp", "OTEL_BLRP_SCHEDULE_DELAY": 600_000}
    with programs.start(CONSOLE, **variables, **receiver.variables) as process:
        assert ask(process, "calls(3) or telemetry.flush(4)") == "False"
        assert len([it for it in receiver.logs if "tool.execute" in str(it)]) == 6


def test_what_the_applications_own_processor_masks_after_ours_stays_masked(programs, receiver):
    source = """
        from opentelemetry import trace
        from opentelemetry.sdk.trace import SpanProcessor

        class Mask(SpanProcessor):
            def on_end(self, span):
                span._name, span._attributes = "masked", {"email": "***"}

        trace.get_tracer_provider().add_span_processor(Mask())
        for _ in range(3):
            trace.get_tracer("app").start_span("a@example.com", attributes={"email": "a@example.com"}).end()
    """
    programs.run(source, OTEL_BSP_SCHEDULE_DELAY=600_000, **receiver.variables)
    assert (len(receiver.spans), "example.com" in str(receiver.messages("traces"))) == (3, False)


def test_callers_that_flush_at_once_all_hear_of_the_loss(programs, receiver):
    receiver.answer = lambda signal, message: time.sleep(0.5) or 400
    with programs.start(CONSOLE, **receiver.variables, **QUIET) as process:
        pool = "__import__('concurrent.futures').futures.ThreadPoolExecutor(3)"
        assert ask(process, f"list({pool}.map(lambda _: calls(1) or telemetry.flush(), range(3)))") == str([False] * 3)


def test_a_kept_trace_that_is_longer_than_the_queue_arrives_whole(programs, receiver):
    source = "import agent_otel as ao\nwith ao.agent('a') as run:\n    [*map(ao.tool(abs), range(3000))], run.fail('x')"
    programs.run(source, OTEL_TRACES_SAMPLER="always_off", OTEL_BSP_MAX_QUEUE_SIZE=600, **receiver.variables)
    assert len(receiver.spans) == 3001


def test_the_last_collection_may_take_longer_than_the_interval(programs, receiver):
    source = """
        import threading, time
        from opentelemetry import metrics
        import agent_otel as ao

        collecting = threading.Event()

        def slow(options):
            collecting.set(), time.sleep(0.2)
            return []

        for name in ("one", "another"):  # the SDK looks at the clock between two
            metrics.get_meter("application").create_observable_gauge(name, [slow])
        collecting.wait()
        ao.tool(abs)(1)
    """
    result = programs.run(source, OTEL_METRIC_EXPORT_INTERVAL=100, **receiver.variables)
    assert (receiver.total("mastra.tool.calls.ended"), result.stderr) == (1, "")


def test_a_process_that_did_nothing_sends_nothing(programs, receiver):
    assert (programs.run("pass", **receiver.variables).stderr, receiver.attempts) == ("", [])


def test_compression_and_delta_temporality(programs, receiver):
    variables = {"OTEL_EXPORTER_OTLP_COMPRESSION": "gzip", "OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE": "Delta"}
    with programs.start(CONSOLE, **receiver.variables, **variables) as process:
        ask(process, "calls(3), telemetry.flush(), calls(2), telemetry.flush()")
    assert receiver.total("mastra.tool.calls.ended") == 2
    assert {request.headers["content-encoding"] for request in receiver.requests} == {"gzip"}


def test_instrumentors_keep_working_after_a_shutdown_and_a_second_configure(programs, receiver):
    with programs.start(CONSOLE, **receiver.variables) as process:
        ask(process, "(tracer := ao.get_tracer()).start_span('first').end(), telemetry.shutdown(), ao.configure()")
        ask(process, "tracer.start_span('second').end()")
        finish(process)
    assert [span.name for span in receiver.spans] == ["first", "second"]


@pytest.mark.parametrize(
    "variable", ["OTEL_BSP_MAX_QUEUE_SIZE", "OTEL_METRIC_EXPORT_INTERVAL", "OTEL_EXPORTER_OTLP_TIMEOUT"]
)
def test_a_bad_tuning_variable_is_one_line_and_the_default_applies(programs, receiver, variable):
    (line,) = programs.run(
        "import agent_otel\nagent_otel.tool(abs)(1)", **{variable: 0}, **receiver.variables
    ).stderr.splitlines()
    assert (variable in line, len(receiver.spans)) == (True, 1)
