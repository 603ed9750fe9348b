"""What we do with each answer of a receiver, and what the user is told of it."""

import base64
import json

import pytest
from google.rpc.error_details_pb2 import RetryInfo
from google.rpc.status_pb2 import Status
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from support.receiver import Receiver

TWO_BATCHES = """
    import agent_otel as ao
    for _ in range(2):
        for _ in range(4):
            ao.tool(abs)(1)
        ao.configure().flush(20)
"""
NO_METRICS = {"OTEL_METRICS_EXPORTER": "none"}
CODES = "OTEL_PYTHON_EXPORTER_OTLP_GRPC_RETRYABLE_ERROR_CODES"
OVER_LIMIT = b"RATE_LIMITED: batch size (900 bytes) exceeds ingestion limit"


def answer_first(receiver, *answers):
    remaining = iter(answers)
    receiver.answer = lambda signal, message: next(remaining, 200) if signal == "traces" else 200


def retry_info():
    status = Status()
    status.details.add().Pack(RetryInfo())
    status.code = 8
    return {"grpc-status-details-bin": status.SerializeToString()}


def partial(**fields):
    return 200, {}, ExportTraceServiceResponse(partial_success=fields).SerializeToString()


@pytest.mark.parametrize(
    ("answer", "variables", "arrived"),
    [
        (("RESOURCE_EXHAUSTED", {}, b"over quota"), {}, 4),
        (("RESOURCE_EXHAUSTED", retry_info(), b"over quota"), {}, 8),
        (("RESOURCE_EXHAUSTED", {}, b"over quota"), {CODES: "resource_exhausted"}, 8),
        (("INTERNAL", {}, b""), {}, 4),
        (("INTERNAL", {}, b""), {CODES: "UNAVAILABLE, INTERNAL"}, 8),
        (("ABORTED", {}, b""), {CODES: "INTERNAL"}, 4),
    ],
)
def test_which_grpc_errors_are_retried(in_process, answer, variables, arrived):
    with Receiver("grpc") as receiver:
        answer_first(receiver, answer)
        in_process.run(TWO_BATCHES, **variables, **receiver.variables)
    assert len(receiver.spans) == arrived
    assert receiver.total("agent.otel.dropped.total", reason="spans_refused") == 8 - arrived


@pytest.mark.parametrize(
    ("protocol", "answer"),
    [
        ("grpc", ("RESOURCE_EXHAUSTED", {}, OVER_LIMIT)),
        ("grpc", ("RESOURCE_EXHAUSTED", retry_info(), OVER_LIMIT)),
        ("http/protobuf", (429, {}, Status(message=OVER_LIMIT).SerializeToString())),
        ("http/protobuf", (400, {}, b"http: request body too large")),
    ],
)
def test_a_batch_that_is_said_to_be_too_large_is_split(in_process, protocol, answer):
    with Receiver(protocol) as receiver:
        receiver.answer = lambda signal, it: answer if len(it.resource_spans[0].scope_spans[0].spans) > 2 else 200
        result = in_process.run(TWO_BATCHES, **NO_METRICS, **receiver.variables)
    assert (len(receiver.spans), result.stderr) == (8, "")


@pytest.mark.parametrize("status", [400, 404, 503])
@pytest.mark.parametrize(
    "body",
    [
        Status(code=3, message="no such tenant").SerializeToString(),
        json.dumps({"error": {"message": "no such tenant"}}).encode(),
        b"<html>\n<h1>no such\ntenant</h1></html>",
    ],
    ids=["status", "json", "page"],
)
def test_the_receivers_reason_is_told(in_process, receiver, status, body):
    answer_first(receiver, (status, {}, body))
    assert f"HTTP {status}: no such tenant" in in_process.run(TWO_BATCHES, **NO_METRICS, **receiver.variables).stderr


def test_the_reason_is_one_short_inert_line_without_our_secrets(in_process, any_receiver):
    login = base64.b64encode(b"user:open-sesame").decode()
    reason = f"bad\n\x1b[2Jlogin {login}, open-sesame, abcdefghijkl..., " + "and so on " * 300
    answer_first(any_receiver, (401, {}, reason.encode()))
    headers = {"OTEL_EXPORTER_OTLP_HEADERS": f"authorization=Basic {login},x-key=abcdefghijklmnopqrst"}
    line, _recovered = in_process.run(
        TWO_BATCHES, **headers, **NO_METRICS, **any_receiver.variables
    ).stderr.splitlines()
    assert (r"bad \x1b[2Jlogin …, …, …..., and so on" in line, len(line) < 500) == (True, True)


def test_a_refusal_after_an_outage_is_told_too(in_process, receiver):
    answer_first(receiver, 503, (401, {}, b"unknown key"))
    assert "unknown key" in in_process.run(TWO_BATCHES, **NO_METRICS, **receiver.variables).stderr


def test_a_warning_is_told_once_and_is_no_loss(in_process, any_receiver):
    answer_first(any_receiver, partial(error_message="cut 3 values"), partial(error_message="cut 12 values"))
    (line,) = in_process.run(TWO_BATCHES, **any_receiver.variables).stderr.splitlines()
    assert ("cut 3 values" in line, any_receiver.total("agent.otel.dropped.total")) == (True, 0)


def test_no_more_is_counted_as_rejected_than_was_sent(in_process, receiver):
    answer_first(receiver, partial(rejected_spans=1000))
    in_process.run(TWO_BATCHES, **receiver.variables)
    assert receiver.total("agent.otel.dropped.total", reason="spans_refused") == 4


@pytest.mark.parametrize("is_partial", [True, False])
def test_refused_metrics_are_counted_in_data_points(in_process, receiver, is_partial):
    answers = iter([partial(rejected_spans=3) if is_partial else 400])
    receiver.answer = lambda signal, message: next(answers, 200) if signal == "metrics" else 200
    in_process.run(TWO_BATCHES, **receiver.variables)
    refused = next(it.message for it in receiver.attempts if it.signal == "metrics")
    sent = [it for group in refused.resource_metrics for scope in group.scope_metrics for it in scope.metrics]
    points = sum(len(getattr(it, it.WhichOneof("data")).data_points) for it in sent)
    assert receiver.total("agent.otel.dropped.total", reason="metrics_refused") == (3 if is_partial else points)
