import logging
import os
import shutil
import textwrap
from importlib.metadata import distribution

import pytest

from agent_otel._runtime import health, log
from agent_otel.store import open_store

from support import conversations, mock_llm
from support.processes import ROOT, Programs, uv


@pytest.fixture(autouse=True)
def clean_slate(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith(("OTEL_", "XDG_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    monkeypatch.setenv("OTEL_PYTHON_DISABLED_INSTRUMENTATIONS", "openai")  # or `agent_telemetry` imports the client
    log.once.forget()
    monkeypatch.setattr(health, "_levels", {})


@pytest.fixture(autouse=True)
def no_internal_errors(request):
    """An application never sees an error in our hooks, so every test looks for one."""

    def internal_errors():
        return {key: count for key, count in health.counts().items() if key[0] == health.INTERNAL_ERRORS}

    before = internal_errors()
    yield
    assert (internal_errors() != before) == ("plants_a_bug" in request.keywords)


@pytest.fixture
def warnings(caplog):
    return lambda: [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.fixture
def programs(tmp_path):
    return Programs(tmp_path)


@pytest.fixture
def in_process(tmp_path):
    from support.in_process import InProcess

    return InProcess(tmp_path)


@pytest.fixture
def make_harness():
    from support.harness import Harness

    made = []

    def make(**options):
        made.append(Harness(**options))
        return made[-1]

    yield make
    for harness in made:
        harness.provider.shutdown()


@pytest.fixture
def harness(make_harness):
    return make_harness()


@pytest.fixture
def exporting(make_harness, monkeypatch):
    """Makes a harness that redacts what it exports."""
    from opentelemetry.sdk.trace.export import SimpleSpanProcessor
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

    from agent_otel.sdk import SamplingSpanProcessor

    def make(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(f"OTEL_AGENT_{name.upper()}", value)
        harness, exporter = make_harness(), InMemorySpanExporter()
        harness.provider.add_span_processor(SamplingSpanProcessor(SimpleSpanProcessor(exporter)))
        harness.exported = exporter.get_finished_spans
        return harness

    return make


@pytest.fixture
def leaves(exporting):
    """Gives the value with which an attribute leaves the process."""
    harness = exporting(redact_keys="ssn, patientName")

    def export(value, key="text"):
        harness.start({key: value}).end()
        return harness.exported()[-1].attributes[key]

    return export


@pytest.fixture
def receiver():
    from support.receiver import Receiver

    with Receiver() as server:
        yield server


@pytest.fixture(params=["http/protobuf", "grpc"])
def any_receiver(request):
    from support.receiver import Receiver

    with Receiver(request.param) as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    from support.postgres import cluster

    with cluster() as running:
        yield running


@pytest.fixture
def location(tmp_path):
    """Where a new store or audit chain can be. `servers/postgres` runs the same tests with a database here."""
    return str(tmp_path / "kept" / "data")


@pytest.fixture
def written(in_process, location):
    """Runs a program, and opens the store that it wrote."""
    stores = []

    def write(source, **variables):
        in_process.run(source, OTEL_AGENT_STORE=location, **variables)
        stores.append(open_store(location))
        return stores[-1]

    yield write
    for store in stores:
        store.close()


@pytest.fixture
def chatted(written, tmp_path, monkeypatch):
    """Like `written`, with every kind of content kept, two priced models, and the functions of `CHAT`."""
    (tmp_path / "prices.yaml").write_text(conversations.PRICES)
    monkeypatch.setenv("OTEL_AGENT_PRICES", str(tmp_path / "prices.yaml"))
    defaults = {"OTEL_AGENT_CAPTURE": "all", "OTEL_AGENT_PRICES": tmp_path / "prices.yaml"}
    return lambda source, **variables: written(conversations.CHAT + textwrap.dedent(source), **defaults | variables)


@pytest.fixture
def llm():
    server = mock_llm.start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--wheel", "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="session")
def load_orders(tmp_path_factory):
    """Values of PYTHONPATH that add the stock distro. Entry points are found in the order of the path."""
    stock, ours = tmp_path_factory.mktemp("stock"), tmp_path_factory.mktemp("ours")
    uv("pip", "install", "--no-deps", "--target", stock, "opentelemetry-distro>=0.66b0")
    metadata = distribution("agent-otel")._path
    shutil.copytree(metadata, ours / metadata.name)
    return {"stock first": f"{stock}", "ours first": f"{ours}{os.pathsep}{stock}"}


@pytest.fixture(params=["alone", "stock first", "ours first"])
def beside_distro(request):
    """Variables that put `opentelemetry-distro` beside us, in each load order, or leave it out."""
    if request.param == "alone":
        return {}
    return {"PYTHONPATH": request.getfixturevalue("load_orders")[request.param], "OTEL_LOGS_EXPORTER": "none"}
