"""Endpoints, headers, credentials and the stock distro's variables."""

import tempfile

import pytest

from support.receiver import Receiver

CALL = "import agent_otel as ao\nao.tool(abs)(1)"
QUICK = {"OTEL_METRICS_EXPORTER": "none", "OTEL_AGENT_SHUTDOWN_TIMEOUT": 0.3, "OTEL_AGENT_STORE": "none"}
PATIENT = QUICK | {"OTEL_AGENT_SHUTDOWN_TIMEOUT": 20}
INSECURE = {"OTEL_EXPORTER_OTLP_INSECURE": "true"}


@pytest.fixture
def plugin(tmp_path, monkeypatch, request):
    """Installs a module whose `offered` is the entry point `mine` of a group."""

    def install(group, source):
        module = f"plugin_{abs(hash(request.node.nodeid))}"
        (info := tmp_path / "site" / f"{module}-1.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[{group}]\nmine = {module}:offered\n")
        (info.parent / f"{module}.py").write_text(source)
        monkeypatch.syspath_prepend(info.parent)

    return install


@pytest.mark.parametrize(
    ("endpoint", "variables"),
    [
        ("unix://{path}", {}),
        ("unix:{path}", INSECURE),
        ("dns:///localhost:{port}", INSECURE),
        ("dns:localhost:{port}", INSECURE),
        ("ipv4:127.0.0.1:{port}", INSECURE),
        ("grpc://127.0.0.1:{port}", INSECURE),
    ],
)
def test_grpc_takes_its_own_targets(in_process, endpoint, variables):
    with tempfile.TemporaryDirectory() as folder, Receiver("grpc", socket_path=f"{folder}/otlp") as receiver:
        endpoint = endpoint.format(path=receiver.socket_path, port=receiver.port)
        result = in_process.run(CALL, OTEL_EXPORTER_OTLP_ENDPOINT=endpoint, **variables, **PATIENT)
    assert (len(receiver.spans), result.stderr) == (1, "")


@pytest.mark.parametrize(
    "endpoint", ["htp://127.0.0.1:1", "http:/127.0.0.1:1", "http://127.0.0.1:99999", "unix://", "grpc://127.0.0.1:1"]
)
def test_no_endpoint_stands_in_for_a_signals_bad_one(in_process, receiver, endpoint):
    variables = {"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": endpoint, "OTEL_TRACES_EXPORTER": "otlp"}
    (line,) = in_process.run(CALL, **variables, **receiver.variables, **QUICK).stderr.splitlines()
    assert (receiver.attempts, "endpoint" in line.lower(), "default" in line) == ([], True, False)


def test_nor_does_the_files_for_the_environments(in_process, receiver, tmp_path):
    (tmp_path / "config.yaml").write_text(f"endpoint: {receiver.url}\nprotocol: http/protobuf")
    variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": "htp://u:hunter2@127.0.0.1:1", "OTEL_TRACES_EXPORTER": "otlp"}
    result = in_process.run(CALL, OTEL_AGENT_CONFIG=tmp_path / "config.yaml", **variables, **QUICK)
    assert (receiver.attempts, "sent nowhere" in result.stderr, "hunter2" in result.stderr) == ([], True, False)


@pytest.mark.parametrize("variable", ["OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPORTER_OTLP_TRACES_HEADERS"])
@pytest.mark.parametrize(("other", "lines"), [("x-dataset=", 0), ("hunter2", 1), ("x-name=é", 1), ("x-id-bin=1", 0)])
def test_the_key_arrives_whatever_stands_beside_it(in_process, any_receiver, variable, other, lines):
    result = in_process.run(CALL, **{variable: f"{other},x-key=k1%0A,"}, **any_receiver.variables, **PATIENT)
    (request,) = any_receiver.requests
    assert (request.headers["x-key"], len(result.stderr.splitlines())) == ("k1", lines)
    assert "hunter2" not in result.stderr
    assert "OTel-OTLP-Exporter-Python/" in request.headers["user-agent"]


def test_nothing_in_the_environment_replaces_the_programs_key(in_process, receiver, tmp_path):
    (tmp_path / "netrc").write_text("default login someone password other")
    source = f"import agent_otel\nagent_otel.configure(headers={{'Authorization': 'Bearer k1', 'x-a': None}})\n{CALL}"
    variables = {"NETRC": tmp_path / "netrc", "OTEL_EXPORTER_OTLP_TRACES_HEADERS": "authorization=other,x-b=1"}
    in_process.run(source, instrument=False, **variables, **receiver.variables, **PATIENT)
    headers = receiver.requests[0].headers
    assert (headers["authorization"], headers["x-b"], "x-a" in headers) == ("Bearer k1", "1", False)


def test_spans_wait_for_a_session_that_gets_no_token(in_process, receiver, plugin):
    source = """
import requests
errors = [RuntimeError("hunter2")]
class offered(requests.Session):
    def request(self, *arguments, **options):
        if errors:
            raise errors.pop()
        return super().request(*arguments, **options)
"""
    plugin("opentelemetry_otlp_credential_provider", source)
    variables = {"OTEL_PYTHON_EXPORTER_OTLP_HTTP_CREDENTIAL_PROVIDER": "mine"}
    result = in_process.run(CALL, **variables, **receiver.variables, **PATIENT)
    assert (len(receiver.spans), "RuntimeError" in result.stderr, "hunter2" in result.stderr) == (1, True, False)


@pytest.mark.parametrize("fails_in", ["the factory", "the call"])
def test_spans_wait_for_grpc_credentials(in_process, plugin, fails_in):
    source = f"""
import grpc
errors = [RuntimeError("hunter2")]
def token(context, callback):
    if errors:
        return callback((), errors.pop())
    callback([("x-token", "t1")], None)
def offered():
    if errors and {fails_in == "the factory"}:
        raise errors.pop()
    local = grpc.local_channel_credentials(grpc.LocalConnectionType.UDS)
    return grpc.composite_channel_credentials(local, grpc.metadata_call_credentials(token))
"""
    plugin("opentelemetry_otlp_credential_provider", source)
    with tempfile.TemporaryDirectory() as folder, Receiver("grpc", socket_path=f"{folder}/otlp") as receiver:
        variables = {"OTEL_PYTHON_EXPORTER_OTLP_GRPC_CREDENTIAL_PROVIDER": "mine"}
        result = in_process.run(CALL, OTEL_EXPORTER_OTLP_ENDPOINT=f"unix:{folder}/otlp", **variables, **PATIENT)
    assert [request.headers["x-token"] for request in receiver.requests] == ["t1"]
    assert ("credential provider" in result.stderr, "hunter2" in result.stderr) == (True, False)


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
@pytest.mark.parametrize("variable", ["CERTIFICATE", "CLIENT_CERTIFICATE"])
def test_a_missing_file_is_named(in_process, receiver, protocol, variable):
    variables = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"https://127.0.0.1:{receiver.port}",
        "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
        f"OTEL_EXPORTER_OTLP_{variable}": "missing.pem",
    }
    assert "missing.pem cannot be read: No such file" in in_process.cli("status", check=False, **variables).stdout


SCOPES = """
    from opentelemetry import _logs, metrics, trace
    for name in ("app", "noisy"):
        trace.get_tracer(name).start_span(name).end()
        metrics.get_meter(name).create_counter(name).add(1)
        _logs.get_logger(name).emit(body=name)
"""


@pytest.mark.parametrize("kind", ["tracer", "meter", "logger"])
def test_a_configurator_turns_a_scope_off(in_process, receiver, plugin, kind):
    source = "import types\ndef offered(scope):\n    return types.SimpleNamespace(is_enabled=scope.name != 'noisy')"
    plugin(f"_opentelemetry_{kind}_configurator", source)
    variables = {f"OTEL_PYTHON_{kind.upper()}_CONFIGURATOR": "mine", "OTEL_LOGS_EXPORTER": "otlp"}
    in_process.run(SCOPES, **variables, **receiver.variables)
    arrived = {
        "tracer": len(receiver.spans),
        "meter": receiver.total("app") + receiver.total("noisy"),
        "logger": len(receiver.logs),
    }
    assert arrived == dict.fromkeys(arrived, 2) | {kind: 1}


def test_times_may_be_written_as_the_sdk_takes_them(in_process, receiver):
    source = """
        import time
        from opentelemetry import metrics
        metrics.get_meter("app").create_counter("hits").add(1)
        time.sleep(0.3)
    """
    variables = {"OTEL_METRIC_EXPORT_INTERVAL": "20.0", "OTEL_METRIC_EXPORT_TIMEOUT": "inf"}
    result = in_process.run(source, OTEL_BSP_SCHEDULE_DELAY="5e3", **variables, **receiver.variables)
    assert result.stderr == ""
    assert sum(len(message.resource_metrics) for message in receiver.messages("metrics")) > 1
