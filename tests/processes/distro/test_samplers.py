"""Sampling with other packages' samplers and exporters."""

import pytest


def test_a_third_partys_sampler_is_found_by_its_entry_point(programs, receiver):
    info = programs.folder / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1")
    (info / "entry_points.txt").write_text("[opentelemetry_traces_sampler]\nby_name = mine:ByName")
    (programs.folder / "mine.py").write_text(
        "from opentelemetry.sdk.trace.sampling import *\n"
        "class ByName(Sampler):\n"
        "    def __init__(self, name): self.name = name\n"
        "    def get_description(self): return 'ByName'\n"
        "    def should_sample(self, context, trace_id, name, *more):\n"
        "        return SamplingResult(Decision.RECORD_AND_SAMPLE if self.name in name else Decision.DROP, {'by': 1})\n"
    )
    source = "import agent_otel as ao\nao.tool(abs)(1), ao.tool(len)('')"
    programs.run(source, OTEL_TRACES_SAMPLER="by_name", OTEL_TRACES_SAMPLER_ARG="abs", **receiver.variables)
    assert [(span.attributes["gen_ai.tool.name"], span.attributes["by"]) for span in receiver.spans] == [("abs", 1)]
    assert receiver.total("mastra.tool.calls.ended") == 2


def test_a_refusal_is_kept_under_a_configuration_file(programs, receiver):
    exporter = f"{{otlp_http: {{endpoint: '{receiver.url}/v1/traces'}}}}"
    (programs.folder / "otel.yaml").write_text(
        "file_format: '1.0'\ntracer_provider:\n  sampler: {always_off: {}}\n"
        f"  processors: [batch: {{exporter: {exporter}}}]"
    )
    source = """
        import agent_otel as ao
        ao.tool(abs)(1)
        with ao.start_span("request", {"password": "hunter2"}):
            ao.refuse("policy")
    """
    programs.run(source, OTEL_CONFIG_FILE="otel.yaml")
    assert [(span.name, span.attributes["password"]) for span in receiver.spans] == [("request", "[REDACTED]")]


@pytest.mark.parametrize(("wrapper", "warnings"), [("SimpleSpanProcessor", 1), ("SamplingSpanProcessor", 0)])
def test_an_applications_exporter_needs_our_processor_and_one_line_says_so(programs, wrapper, warnings):
    source = f"""
        from opentelemetry import trace
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor
        import agent_otel as ao
        from agent_otel.sdk import SamplingSpanProcessor

        trace.set_tracer_provider(TracerProvider())
        trace.get_tracer_provider().add_span_processor({wrapper}(ConsoleSpanExporter()))
        ao.configure()
        with ao.tool("t") as call:
            call.fail("broken")
    """
    result = programs.run(source, instrument=False, OTEL_TRACES_SAMPLER="always_off")
    assert (result.stderr.count("SamplingSpanProcessor"), result.stdout.count("execute_tool t")) == (
        warnings,
        1 - warnings,
    )
