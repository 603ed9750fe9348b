"""Sends batches as OTLP."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from agent_otel._compat.providers import log_encoder
from agent_otel._delivery.failures import Refused, TooLarge, Unsupported
from agent_otel._delivery.queue import Sender
from agent_otel._export.destinations import OtlpTarget
from agent_otel._export.otlp.responses import quotable
from agent_otel._export.otlp.spans import SpanEncoder
from agent_otel._export.otlp.transport import transport_for
from agent_otel._export.otlp.truncation import cut_to_fit
from agent_otel._export.plain_spans import PlainSpan
from agent_otel._export.scrubbing import Scrubber
from agent_otel._export.shortening import Shortener
from agent_otel._runtime import health, log

MAX_REQUEST_BYTES = 4 * 2**20 - 1024  # what a gRPC receiver takes by default
_SMALLEST_CUT_BYTES = 16_384
_MAX_WARNINGS = 10


def _encoder(signal: str, scrubber: Scrubber) -> Callable[[Sequence[Any]], bytes]:
    if signal == "traces":
        return SpanEncoder(scrubber)
    if signal == "metrics":
        # Requests merge when their bytes are joined.
        return lambda batch: b"".join(encode_metrics(scrubber.metrics(it)).SerializeToString() for it in batch)
    encode_logs = log_encoder()

    def encode(batch: Sequence[Any]) -> bytes:
        with scrubber.expecting({"body": readable.log_record.body} for readable in batch):
            return bytes(encode_logs([scrubber.log(readable) for readable in batch]).SerializeToString())

    return encode


class OtlpSender(Sender[Any]):
    """Scrubs, encodes and posts the batches of one signal.

    A batch that is too large raises `TooLarge`, for the queue to split. A single item is cut until it fits.
    """

    def __init__(self, target: OtlpTarget, scrubber: Scrubber) -> None:
        self.where = target.shown
        self._target = target
        self._scrubber = scrubber
        self._encode = _encoder(target.signal, scrubber)
        self._transport = transport_for(target)
        self._warnings: set[str] = set()

    def send(self, batch: list[Any]) -> None:
        try:
            if len(batch) == 1 and self._target.signal != "metrics":
                self._send_one(batch[0])
            else:
                self._post(self._encode(batch), MAX_REQUEST_BYTES)
        except Unsupported:
            raise
        except Refused as refusal:
            sent = self._count(batch)
            refusal.count = min(refusal.count or sent, sent)
            raise

    def _count(self, batch: list[Any]) -> int:
        """How many spans, log records or data points it holds, which is what a receiver counts."""
        if self._target.signal != "metrics":
            return len(batch)
        scopes = (scope for data in batch for resource in data.resource_metrics for scope in resource.scope_metrics)
        return sum(len(metric.data.data_points) for scope in scopes for metric in scope.metrics)

    def _send_one(self, item: Any) -> None:
        """Send a span or a log record, cut to half the size each time that the receiver finds it too large."""
        if isinstance(item, PlainSpan):
            item = item.whole()
        max_bytes = MAX_REQUEST_BYTES
        while True:
            shortened = self._shortened(item, max_bytes)
            payload = self._encode([shortened])
            is_cut = shortened is not item or len(payload) > max_bytes
            if len(payload) > max_bytes:
                payload = cut_to_fit(self._target.signal, payload, max_bytes)
            try:
                self._post(payload, max_bytes)
            except TooLarge:
                max_bytes = min(max_bytes, len(payload) // 2)
                if max_bytes < _SMALLEST_CUT_BYTES:
                    raise
            else:
                if is_cut:
                    health.dropped("cut_to_fit")
                return

    def _shortened(self, item: Any, max_bytes: int) -> Any:
        shortener = Shortener(self._scrubber.redactor, max_bytes)
        try:
            if self._target.signal == "traces":
                return shortener.span(item)
            return shortener.log(item)
        except RecursionError:  # it nests too deeply, and is left for `cut_to_fit`
            return item

    def _post(self, payload: bytes, max_bytes: int) -> None:
        if len(payload) > max_bytes:
            raise TooLarge
        self._check_response(self._transport.post(payload))

    def close(self) -> None:
        self._transport.close()

    def _check_response(self, body: bytes) -> None:
        """Raise `Refused` if the response reports a partial success, and log a warning that it carries."""
        try:
            partial = ExportTraceServiceResponse.FromString(body).partial_success  # the same fields for each signal
        except DecodeError:
            return
        if partial.rejected_spans > 0:
            cause = f"it rejected {partial.rejected_spans}: {quotable(partial.error_message, self._target)}"
            raise Refused(cause, partial.rejected_spans)
        if partial.error_message and len(self._warnings) < _MAX_WARNINGS:
            warning = quotable(partial.error_message, self._target)
            if (kind := re.sub(r"\w*\d\w*", "", warning)) not in self._warnings:  # whatever its counts and ids
                self._warnings.add(kind)
                log.warn(f"{self.where} took all {self._target.signal}, with a warning: {warning}")
