"""`agent-otel status`, and the headers that backends need."""

import json

import pytest

from agent_otel._config.settings import Settings
from agent_otel._distro.diagnosis import known_mistakes
from agent_otel._export.destinations import destinations

from support.processes import free_port


def status(in_process, *arguments, **variables):
    return in_process.cli("status", *arguments, check=False, **variables)


def test_header_values_arrive_intact_and_are_never_printed(in_process, any_receiver):
    any_receiver.answer = lambda signal, message: 401
    variables = {"OTEL_EXPORTER_OTLP_HEADERS": "Authorization=Basic dXNlcjpwYXNz==, x-scope-orgid=team%20one+two"}
    variables |= any_receiver.variables
    results = [
        in_process.run("import agent_otel\nagent_otel.tool(abs)(1)", **variables),
        status(in_process, **variables),
    ]
    sent = {(it.headers["authorization"], it.headers["x-scope-orgid"]) for it in any_receiver.attempts}
    assert sent == {("Basic dXNlcjpwYXNz==", "team one+two")}
    assert not any(secret in it.stdout + it.stderr for it in results for secret in ("dXNlcjpwYXNz", "one+two"))


@pytest.mark.parametrize("value", ["my-real-key", "my-real-key=="])
def test_a_header_with_no_name_is_reported_without_its_value(in_process, receiver, value):
    assert (
        "my-real-key"
        not in status(in_process, OTEL_EXPORTER_OTLP_HEADERS=value, OTEL_EXPORTER_OTLP_HEADER=value).stdout
    )
    result = in_process.run("pass", OTEL_EXPORTER_OTLP_HEADERS=value, **receiver.variables)
    assert ("OTEL_EXPORTER_OTLP_HEADERS" in result.stderr, "my-real-key" in result.stderr) == (True, False)


def test_a_receiver_that_takes_no_metrics_gets_one_line_of_advice(in_process, any_receiver):
    any_receiver.answer = lambda signal, message: 404 if signal == "metrics" else 200
    source = "import agent_otel as ao\nfor _ in range(3): ao.tool(abs)(1), ao.configure().flush()"
    (line,) = in_process.run(source, **any_receiver.variables).stderr.splitlines()
    assert ("OTEL_METRICS_EXPORTER" in line, len(any_receiver.spans)) == (True, 3)
    assert status(in_process, **any_receiver.variables).returncode == 0


@pytest.mark.parametrize(("body", "is_fault"), [(b"\n<!DOCTYPE html><title>Sign in</title>", True), (b"OK", False)])
def test_a_web_page_is_no_receiver(in_process, receiver, body, is_fault):
    receiver.answer = lambda signal, message: (200, {"Content-Type": "text/html"}, body)
    program = """
        import agent_otel as ao
        telemetry = ao.configure()
        ao.agent("a")(abs)(1)
        print(telemetry.flush())
    """
    ran = in_process.run(program, False, **receiver.variables)
    assert (ran.stdout, "a web page" in ran.stderr) == (f"{not is_fault}\n", is_fault)
    assert ("a web page" in status(in_process, **receiver.variables).stdout) == is_fault


def test_each_kind_of_setting_is_shown_as_it_was_given(in_process):
    (prices := in_process.folder / "prices.yaml").write_text("models: {mine: {input: 1, output: 2}}")
    given = {"PRICES": str(prices), "ALWAYS_ON": "a,b", "LABELS": "k=v", "ALWAYS_ERROR": "false", "LOG_MAX_ITEMS": "7"}
    given = {f"OTEL_AGENT_{name}": value for name, value in given.items()}
    report = json.loads(in_process.cli("status", "--format", "json", OTEL_AGENT_PORT=1, **given).stdout)
    assert {it["name"]: it["value"] for it in report["settings"]}.items() >= given.items()
    assert "these are no settings of ours, and are ignored: OTEL_AGENT_PORT" in report["notes"]


def test_a_healthy_setup(in_process, any_receiver):
    variables = {"OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.5", "OTEL_AGENT_TEAM_ID": "blue"}
    result = status(
        in_process,
        "--format",
        "json",
        OTEL_PYTHON_DISABLED_INSTRUMENTATIONS="openai",
        **variables,
        **any_receiver.variables,
    )
    report = json.loads(result.stdout)
    assert (result.returncode, report["faults"]) == (0, [])
    assert {"name": "OTEL_AGENT_TEAM_ID", "value": "blue", "source": "environment"} in report["settings"]
    assert {"name": "OTEL_AGENT_METRIC_PREFIX", "value": "mastra", "source": "default"} in report["settings"]
    traces, path = report["destinations"][0], "" if any_receiver.protocol == "grpc" else "/v1/traces"
    assert (traces["url"], traces["protocol"], traces["answers"]) == (
        any_receiver.url + path,
        any_receiver.protocol,
        True,
    )
    assert ("0.5" in report["sampler"], "threading" in report["instrumentors"], report["uninstrumented"]) == (
        True,
        True,
        ["openai"],
    )


@pytest.mark.parametrize(
    ("variables", "fault"),
    [
        ({"OTEL_AGENT_ALWAYS_0N": "x"}, "did you mean OTEL_AGENT_ALWAYS_ON"),
        ({"OTEL_AGENT_MAX_LABEL_VALUES": "\x1b[2Jmany"}, "expected a whole number"),
        ({"OTEL_SDK_DISABLED": "true"}, "turns everything off"),
        ({"OTEL_EXPORTER_OTLP_ENDPOINT": "http://u:hunter2@127.0.0.1:{port}/otlp"}, "Connection refused"),
    ],
)
def test_a_fault_is_named_and_the_exit_code_is_not_zero(in_process, variables, fault):
    result = status(in_process, **{name: value.format(port=free_port()) for name, value in variables.items()})
    assert (result.returncode, fault in result.stdout) == (1, True)
    assert not any(text in result.stdout for text in ("hunter2", "\x1b"))


@pytest.mark.parametrize(
    ("signal", "settings", "mistake"),
    [
        ("traces", {"endpoint": "http://collector:4318", "protocol": "grpc"}, "port 4318"),
        ("traces", {"endpoint": "http://collector:4318/v1/traces"}, "appended"),
        ("traces", {"endpoint": "https://api.honeycomb.io"}, "x-honeycomb-team"),
        ("metrics", {"endpoint": "https://api.eu1.honeycomb.io", "headers": {"x-honeycomb-team": "k"}}, "dataset"),
        ("traces", {"endpoint": "https://api.honeycomb.io", "headers": {"x-honeycomb-team": "0" * 32}}, "classic"),
        ("traces", {"endpoint": "https://api.honeycomb.io", "headers": {"x-honeycomb-team": "k"}}, None),
    ],
)
def test_known_mistakes(signal, settings, mistake):
    # Not through the command, which would call these hosts.
    found = list(known_mistakes(destinations(signal, Settings(**settings), pytest.fail).otlp))
    assert [mistake in line for line in found] == ([True] if mistake else [])


def test_it_says_what_keeps_messages_from_being_kept(in_process):
    obstacles = {"OTEL_AGENT_STORE": "none", "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT": "NO_CONTENT"}
    shown = " ".join(status(in_process, OTEL_AGENT_CAPTURE="all", **obstacles).stdout.split())
    assert "there is no store to keep them" in shown
    assert "CAPTURE_MESSAGE_CONTENT keeps its library from capturing them" in shown
    assert "names messages" not in status(in_process, **obstacles).stdout
    assert "no store to keep" not in status(in_process, OTEL_AGENT_CAPTURE="all").stdout
