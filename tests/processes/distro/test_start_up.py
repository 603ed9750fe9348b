"""`opentelemetry-instrument` and `configure()`, in real processes."""

import json

import pytest

from support.processes import free_port, new_environment, uv, wait_for
from support.prometheus import Scrape
from support.receiver import as_dict

RUN = """
    import agent_otel as ao
    with ao.agent("support"), ao.model("gpt-4o") as call:
        call.usage(input=10, output=2)
"""
CONFIGURED = "\n    import agent_otel\n    agent_otel.configure()" + RUN
SPY_ON_SOCKETS = """
    import sys
    sys.addaudithook(lambda event, args: event.startswith("socket.") and event != "socket.__new__" and print(event))
"""


def assert_one_run(receiver):
    assert sorted(span.name for span in receiver.spans) == ["chat gpt-4o", "invoke_agent support"]
    assert receiver.total("mastra.agent.runs.ended", agent="support") == 1
    assert receiver.total("mastra.model.input.tokens", agent="support") == 10


@pytest.mark.parametrize("instrument", [True, False])
def test_standard_variables_choose_protocol_headers_resource_and_limits(programs, any_receiver, instrument):
    result = programs.run(
        RUN if instrument else CONFIGURED,
        instrument,
        OTEL_SERVICE_NAME="shop",
        OTEL_RESOURCE_ATTRIBUTES="deployment.environment.name=prod",
        OTEL_EXPORTER_OTLP_HEADERS="x-team=blue",
        OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT=5,
        **any_receiver.variables,
    )
    assert_one_run(any_receiver)
    assert any_receiver.total("mastra.agent.runs.ended", env="prod") == 1
    assert {span.resource["service.name"] for span in any_receiver.spans} == {"shop"}
    assert {request.headers["x-team"] for request in any_receiver.requests} == {"blue"}
    assert ({request.signal for request in any_receiver.requests}, result.stderr) == ({"traces", "metrics"}, "")


def test_an_endpoint_with_a_path_means_http(programs, receiver, beside_distro):
    programs.run(RUN, OTEL_EXPORTER_OTLP_ENDPOINT=f"{receiver.url}/otlp", **beside_distro)
    assert_one_run(receiver)
    assert {request.path for request in receiver.requests} == {"/otlp/v1/traces", "/otlp/v1/metrics"}


def test_one_signals_endpoint_sends_that_signal_alone(programs, receiver):
    programs.run(RUN, OTEL_EXPORTER_OTLP_METRICS_ENDPOINT=f"{receiver.url}/mine/metrics")
    assert {request.path for request in receiver.requests} == {"/mine/metrics"}


def test_with_nothing_set_the_network_is_untouched(programs):
    assert programs.run(SPY_ON_SOCKETS + RUN + "    assert 'grpc' not in sys.modules").stdout == ""


def test_console_exporters(programs):
    output = programs.run(RUN, OTEL_TRACES_EXPORTER="console", OTEL_METRICS_EXPORTER="console").stdout
    assert '"invoke_agent support"' in output
    assert '"mastra.agent.runs.ended"' in output


@pytest.mark.parametrize("switch", [{"OTEL_SDK_DISABLED": "true"}, {"OTEL_AGENT_ENABLED": "false"}])
@pytest.mark.parametrize("instrument", [True, False])
def test_switched_off(programs, receiver, switch, instrument):
    result = programs.run(RUN if instrument else CONFIGURED, instrument, **switch, **receiver.variables)
    assert (receiver.attempts, result.stdout, result.stderr) == ([], "", "")


def test_counts_are_exact_at_rate_zero_whichever_distro_loads_first(programs, receiver, beside_distro):
    programs.run(RUN, OTEL_TRACES_SAMPLER="always_off", **receiver.variables, **beside_distro)
    assert (receiver.spans, receiver.total("mastra.model.input.tokens")) == ([], 10)


@pytest.mark.parametrize("order", ["stock first", "ours first"])
def test_switched_off_alone_we_hand_over_to_the_stock_distro(programs, receiver, load_orders, order):
    source = RUN + "    ao.get_tracer().start_span('plain').end()"
    programs.run(source, OTEL_AGENT_ENABLED="false", PYTHONPATH=load_orders[order], **receiver.variables)
    assert ([span.name for span in receiver.spans], receiver.points("mastra.agent.runs.ended")) == (["plain"], [])


def test_an_application_that_inherits_the_base_package_is_unchanged(tmp_path, receiver, wheel, load_orders):
    application = new_environment(tmp_path, "opentelemetry-distro>=0.66b0", "opentelemetry-exporter-otlp-proto-http")
    source = """
        from opentelemetry import trace
        provider = trace.get_tracer_provider()
        print(provider.sampler.get_description(), len(provider._active_span_processor._span_processors))
        trace.get_tracer("app").start_span("chat", attributes={"gen_ai.operation.name": "chat"}).end()
    """

    def observe(**variables):
        receiver.requests.clear()
        output = application.run(source, **receiver.variables, **variables).stdout
        return (
            output,
            [(span.name, span.attributes, sorted(span.resource)) for span in receiver.spans],
            len(receiver.requests),
        )

    before = observe()
    uv("pip", "install", "--python", tmp_path / "venv", wheel)
    assert [observe(PYTHONPATH=path) for path in load_orders.values()] == [before, before]
    assert len(before[1]) == 1


@pytest.mark.parametrize("instrument", [True, False])
def test_under_a_configuration_file(programs, receiver, beside_distro, instrument):
    def exporter(signal):
        return {"exporter": {"otlp_http": {"endpoint": f"{receiver.url}/v1/{signal}"}}}

    config = programs.folder / "otel.yaml"
    tracing = {"sampler": {"always_off": {}}, "processors": [{"batch": exporter("traces")}]}
    metering = {"readers": [{"periodic": exporter("metrics")}]}
    config.write_text(json.dumps({"file_format": "1.0", "tracer_provider": tracing, "meter_provider": metering}))
    programs.run(RUN if instrument else CONFIGURED, instrument, OTEL_CONFIG_FILE=config, **beside_distro)
    assert (receiver.spans, receiver.total("mastra.model.input.tokens")) == ([], 10)


def test_a_configuration_file_that_cannot_be_read_gives_one_line(programs):
    lines = programs.run(RUN, OTEL_CONFIG_FILE="missing.yaml").stderr.splitlines()
    assert ["missing.yaml" in line for line in lines if line.startswith("agent-otel")] == [True]


def test_on_the_applications_own_provider_counts_are_exact(programs, receiver):
    source = """
        from opentelemetry import trace
        from opentelemetry.sdk.trace import TracerProvider, sampling
        import agent_otel as ao

        trace.set_tracer_provider(TracerProvider(sampling.ALWAYS_OFF))
        tracer = trace.get_tracer("made before us")
        ao.configure()
        tracer.start_span("s", attributes={"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "t"}).end()
    """
    programs.run(source, instrument=False, **receiver.variables)
    assert receiver.total("mastra.tool.calls.ended", tool="t") == 1


def test_where_we_cannot_attach_one_line_says_why(programs):
    source = "\n    from opentelemetry import trace\n    trace.set_tracer_provider(trace.NoOpTracerProvider())"
    (line,) = programs.run(source + CONFIGURED, instrument=False).stderr.splitlines()
    assert "NoOpTracerProvider" in line
    assert "AgentSpanProcessor" in line


def test_configure_takes_settings_is_safe_twice_and_can_start_again(programs, receiver):
    source = f"""
        import os
        import agent_otel as ao

        def start(prefix):
            return ao.configure(endpoint="{receiver.url}", protocol="http/protobuf", metric_prefix=prefix)

        first = start("first")
        assert ao.configure() is first
        ao.tool(abs)(1)
        first.shutdown(), first.shutdown()
        second = start("second")
        ao.tool(abs)(1)
        assert second.flush()
        os._exit(0)
    """
    programs.run(source, instrument=False, OTEL_AGENT_METRIC_PREFIX="ignored")
    assert [receiver.total(f"{prefix}.tool.calls.ended") for prefix in ("first", "second", "ignored")] == [1, 1, 0]


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("OTEL_AGENT_MAX_LABEL_VALUES", "many"),
        ("OTEL_AGENT_METRIC_PREFIX", "9 lives"),
        ("OTEL_TRACES_SAMPLER", "sometimes"),
        ("OTEL_LOGS_EXPORTER", "consol"),
    ],
)
def test_a_bad_value_raises_from_code_and_is_one_line_under_the_launcher(programs, receiver, variable, value):
    raised = programs.run(CONFIGURED, instrument=False, check=False, **{variable: value})
    assert raised.stderr.splitlines()[-1].startswith(f"ValueError: {variable}")
    (line,) = programs.run(RUN, **{variable: value}, **receiver.variables).stderr.splitlines()
    assert variable in line
    assert_one_run(receiver)


@pytest.mark.parametrize("instrument", [True, False])
def test_a_misspelt_variable_is_one_line_that_names_the_nearest(programs, receiver, instrument):
    from_kubernetes = {f"OTEL_AGENT_{name}": "1" for name in ("PORT", "SERVICE_HOST", "SERVICE_PORT", "PORT_4317_TCP")}
    variables = {"OTEL_AGENT_CONTRL": "hunter2", **from_kubernetes, **receiver.variables}
    result = programs.run(RUN if instrument else CONFIGURED, instrument, **variables)
    assert result.stderr == "agent-otel: OTEL_AGENT_CONTRL is no setting; did you mean OTEL_AGENT_CONTROL?\n"
    assert_one_run(receiver)


@pytest.mark.parametrize("instrument", [True, False])
def test_two_agents_share_a_thread_pool(programs, receiver, instrument):
    source = """
        import threading
        from concurrent.futures import ThreadPoolExecutor
        import agent_otel as ao

        ao.configure()
        pool = ThreadPoolExecutor(2)

        def run(name):
            with ao.agent(name):
                list(pool.map(ao.tool(f"tool of {name}")(abs), range(20)))

        threads = [threading.Thread(target=run, args=(name,)) for name in "ab"]
        [thread.start() for thread in threads], [thread.join() for thread in threads]
    """
    assert programs.run(source, instrument, **receiver.variables).stderr == ""
    names = {span.span_id: span.name for span in receiver.spans}
    for agent in "ab":
        tools = [span for span in receiver.spans if span.name.endswith(f"tool of {agent}")]
        assert {names[span.parent_id] for span in tools} == {f"invoke_agent {agent}"}
        assert receiver.total("mastra.tool.calls.ended", tool=f"tool of {agent}", agent=agent) == 20


def test_a_thumbs_down_is_in_its_bucket_scraped_or_pushed(programs, receiver, beside_distro):
    port = free_port()
    source = """
        import agent_otel as ao
        ao.feedback("thumbs", -1, range=(-1, 1))
        print(ao.configure().flush(), flush=True)
        input()
    """
    variables = {"OTEL_METRICS_EXPORTER": "otlp,prometheus", "OTEL_EXPORTER_PROMETHEUS_PORT": port}
    variables |= {"OTEL_EXPORTER_PROMETHEUS_HOST": "127.0.0.1"}
    with programs.start(source, **variables, **receiver.variables, **beside_distro) as process:
        assert process.stdout.readline() == "True\n"
        scrape = wait_for(lambda: Scrape(port))
    assert scrape.total("mastra_feedback_value_bucket", le="-1", feedback_type="thumbs") == 1
    assert (scrape.total("mastra_feedback_value_sum"), scrape.total("mastra_feedback_total")) == (-1, 1)
    (point,) = receiver.points("mastra.feedback.value")
    assert (point.explicit_bounds[0], point.bucket_counts[0]) == (-1, 1)
    assert as_dict(point.attributes) == {"feedback_type": "thumbs", "source": "user"}


def test_global_providers_can_be_replaced(programs):
    source = """
        from opentelemetry import metrics, trace
        from agent_otel._compat import providers

        logs = providers.logs_api()
        setters = {"traces": trace.set_tracer_provider, "metrics": metrics.set_meter_provider}
        for signal, set_provider in {**setters, "logs": logs.set_logger_provider}.items():
            for provider in (providers.logs_sdk().LoggerProvider(), providers.logs_sdk().LoggerProvider()):
                providers.forget_global_provider(signal)
                set_provider(provider)
                assert providers.global_provider(signal) is provider
    """
    assert programs.run(source, instrument=False, PYTHONWARNINGS="error").stderr == ""
