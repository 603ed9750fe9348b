"""Sends batches as OTLP."""

from collections.abc import Callable, Sequence
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from agent_otel._compat.providers import log_encoder
from agent_otel._delivery.failures import Refused, TooLarge
from agent_otel._delivery.queue import Sender
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.responses import quotable
from agent_otel._export.otlp.spans import SpanEncoder
from agent_otel._export.otlp.transport import transport_for
from agent_otel._export.otlp.truncation import cut_to_fit
from agent_otel._export.scrubbing import Scrubber

MAX_REQUEST_BYTES = 4 * 2**20 - 1024  # what a gRPC receiver takes by default
_SMALLEST_CUT_BYTES = 16_384


def _encode_collections(batch: Sequence[Any]) -> Any:
    request = encode_metrics(batch[0])
    for collection in batch[1:]:
        request.MergeFrom(encode_metrics(collection))
    return request


def _encoder(signal: str, scrubber: Scrubber) -> Callable[[Sequence[Any]], Any]:
    if signal == "traces":
        return SpanEncoder(scrubber)
    if signal == "metrics":
        return lambda batch: _encode_collections([scrubber.metrics(collection) for collection in batch])
    encode_logs = log_encoder()
    return lambda batch: encode_logs([scrubber.log(record) for record in batch])


class OtlpSender(Sender[Any]):
    """Scrubs, encodes and posts the batches of one signal.

    A batch that is too large raises `TooLarge`, for the queue to split. A single item is cut until it fits.
    """

    def __init__(self, target: OtlpTarget, scrubber: Scrubber) -> None:
        self.where = target.shown
        self._target = target
        self._encode = _encoder(target.signal, scrubber)
        self._transport = transport_for(target)

    def send(self, batch: list[Any]) -> None:
        request = self._encode(batch)
        max_bytes = MAX_REQUEST_BYTES
        while True:
            payload = request.SerializeToString()
            try:
                if len(payload) > max_bytes:
                    raise TooLarge
                return self._check_response(self._transport.post(payload))
            except TooLarge:
                max_bytes = min(max_bytes, len(payload) // 2)
                if len(batch) > 1 or max_bytes < _SMALLEST_CUT_BYTES or not cut_to_fit(request, max_bytes):
                    raise

    def close(self) -> None:
        self._transport.close()

    def _check_response(self, body: bytes) -> None:
        """Raise `Refused` if the response reports a partial success."""
        try:
            partial = ExportTraceServiceResponse.FromString(body).partial_success  # the same fields for each signal
        except DecodeError:
            return
        if partial.rejected_spans > 0:
            cause = f"it rejected {partial.rejected_spans}: {quotable(partial.error_message, self._target)}"
            raise Refused(cause, partial.rejected_spans)
