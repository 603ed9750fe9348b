"""No secret leaves the process, by any exporter."""

import re


def test_a_marker_in_each_place_is_in_no_exported_byte(programs, any_receiver):
    source = """
        import contextlib, itertools, json
        from opentelemetry import _logs, metrics, trace
        import agent_otel as ao

        numbers = itertools.count()
        def marker():
            return f"MARKER{next(numbers):024}"

        tracer = trace.get_tracer("library", attributes={"api_key": marker()})
        link = trace.Link(tracer.start_span("linked").get_span_context(), {"secret": marker()})
        with ao.session("s", labels={"token": marker()}, metadata={"a": {"pwd": marker()}}), ao.turn(f"sk-{marker()}"):
            with contextlib.suppress(ValueError), ao.agent(f"GET /?token={marker()}") as run:
                run.set_attribute("my_own", marker())
                ao.tool("t")(lambda api_key: {"cookie": marker()})(marker())
                attributes = {"url.full": f"https://u:{marker()}@host", "list": [f"Bearer {marker()}"]}
                attributes |= {"map": {"jwt": marker()}, "raw": f"token={marker()}".encode()}
                attributes |= {"body": json.dumps({"a": [json.dumps({"secret": marker()})]})}
                with tracer.start_as_current_span(f"sk-{marker()}", attributes=attributes, links=[link]) as span:
                    span.add_event(f"pwd={marker()}", {"authorization": marker()})
                    ao.event("e", refresh_token=marker())
                    ao.decision(f"password: {marker()}", chosen={"secret": marker()})
                    ao.feedback("comment", f"my password={marker()}")
                    ao.counter("c").add(1, {"api_key": marker(), "url": f"https://h/?key={marker()}"})
                    metrics.get_meter("library").create_counter("theirs").add(1, {"token": marker()})
                    _logs.get_logger("library").emit(body=f"secret={marker()}", attributes={"cookie": marker()})
                    with ao.tool("u"):
                        ao.refuse(f"token={marker()}")
                    raise ValueError(f"Incorrect API key provided: sk-{marker()}")
    """
    variables = {
        "OTEL_RESOURCE_ATTRIBUTES": "db.password=MARKER",
        "OTEL_AGENT_REDACT_KEYS": "my_own",
        "OTEL_LOGS_EXPORTER": "otlp",
    }
    variables |= {"OTEL_AGENT_EXPORT_CONTENT": "true", "OTEL_AGENT_CAPTURE": "tool_arguments,tool_results,turn_input"}
    result = programs.run(source, OTEL_TRACES_EXPORTER="otlp,console", **variables, **any_receiver.variables)
    assert (len(any_receiver.spans), any_receiver.total("theirs"), len(any_receiver.logs) > 0) == (4, 1, True)
    everything = b"".join(request.body for request in any_receiver.attempts) + (result.stdout + result.stderr).encode()
    assert re.findall(rb"MARKER\d*", everything) == []
