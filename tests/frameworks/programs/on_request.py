"""Runs other programs in one process, one for each line of input, and says how each ended."""

import contextlib
import faulthandler
import importlib
import io
import json
import runpy
import sys

from opentelemetry import metrics, trace
from opentelemetry.sdk.trace import SpanProcessor

import agent_otel as ao


class OpenSpans(SpanProcessor):
    def __init__(self):
        self.names = {}

    def on_start(self, span, parent_context=None):
        self.names[span.context.span_id] = span.name

    def on_end(self, span):
        self.names.pop(span.context.span_id, None)


def run(program, mode, limits):
    sys.argv = [program, mode]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            with ao.session("chat", limits=limits) if limits else contextlib.nullcontext():
                runpy.run_path(program)
        except ao.LimitExceeded as stop:
            return stop.limit
        except BaseException as error:
            return repr(error)
    return printed.getvalue().strip().splitlines()[-1]


open_spans = OpenSpans()
trace.get_tracer_provider().add_span_processor(open_spans)
for name in sys.argv[1:]:
    module, _, instrumentor = name.partition(":")
    getattr(importlib.import_module(module), instrumentor)().instrument()

for line in sys.stdin:
    faulthandler.dump_traceback_later(150, exit=True)  # in case a stop makes a framework hang
    outcome = run(**json.loads(line))
    left_open = sorted(open_spans.names.values())
    open_spans.names.clear()
    trace.get_tracer_provider().force_flush()
    metrics.get_meter_provider().force_flush()
    current = getattr(trace.get_current_span(), "name", None)
    print(json.dumps({"outcome": outcome, "left_open": left_open, "current": current}), flush=True)
