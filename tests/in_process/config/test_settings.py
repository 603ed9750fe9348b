"""Settings from the environment, the YAML file and arguments."""

import json

import pytest

import agent_otel
from agent_otel.store import open_store

from support.processes import free_port


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_settings_file_comes_last_except_for_labels(in_process, receiver, encoding):
    folder = in_process.folder / ".config" / "agent-otel"
    folder.mkdir(parents=True)
    lines = ["team_id: file", "project_id: café", "store: kept.db", "labels: {a: file, b: 1.10}", "max_label_values:"]
    lines += [f"endpoint: {receiver.url}", "protocol: http/protobuf", "headers:", "  x-key: a b=="]
    (folder / "config.yaml").write_bytes("\r\n".join(lines).encode(encoding))
    in_process.run(
        "import agent_otel\nagent_otel.tool(abs)(1)", OTEL_AGENT_TEAM_ID="env", OTEL_AGENT_LABELS="a=env,c=env"
    )
    (session,) = json.loads(in_process.cli("sessions", "--format", "json").stdout)
    assert (session["team"], session["project"], session["labels"]) == (
        "env",
        "café",
        {"a": "file", "b": "1.10", "c": "env"},
    )
    assert ((folder / "kept.db").exists(), receiver.requests[0].headers["x-key"]) == (True, "a b==")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("alway_on: [x]", "did you mean always_on"),
        ("max_label_values: many", "whole number"),
        ("headers: [hunter2", "line 1"),
    ],
)
def test_a_bad_settings_file_is_named(tmp_path, content, cause):
    (tmp_path / "mine.yaml").write_text(content)
    with pytest.raises(ValueError, match=f"mine.yaml.*{cause}") as caught:
        agent_otel.configure(config=tmp_path / "mine.yaml")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "content", ["```yaml\nteam_id: acme\n```\n", '// ours\n{\n  // who pays\n  "team_id": "acme"\n}']
)
def test_a_pasted_code_fence_and_comment_lines_in_json_are_passed_over(written, tmp_path, content):
    (tmp_path / "c").write_text(content)
    assert [session.team for session in written(RUN, OTEL_AGENT_CONFIG="c").list_sessions()] == ["acme"]


RUN = """
    import agent_otel as ao
    with ao.agent("support"), ao.model("gpt-4o") as call:
        call.usage(input=10, output=2)
"""


@pytest.mark.parametrize("word", ["off", "False", "0"])
@pytest.mark.parametrize("quote", [None, "", "'"], ids=["environment", "file", "file, quoted"])
def test_a_word_for_off_turns_the_store_and_the_audit_off(in_process, word, quote):
    variables = {"OTEL_AGENT_STORE": word, "OTEL_AGENT_AUDIT": word}
    if quote is not None:
        (in_process.folder / "c.yaml").write_text(f"store: {quote}{word}{quote}\naudit: {quote}{word}{quote}")
        variables = {"OTEL_AGENT_CONFIG": "c.yaml"}
    assert in_process.run(RUN, **variables).stderr == ""
    assert {path.name for path in in_process.folder.rglob("*")} <= {"program1.py", "c.yaml"}


def test_a_word_for_on_is_no_files_name(in_process, receiver):
    (line,) = in_process.run(RUN, OTEL_AGENT_AUDIT="true", **receiver.variables).stderr.splitlines()
    assert "OTEL_AGENT_AUDIT is not valid: expected a file's path" in line
    assert not (in_process.folder / "true").exists()


@pytest.mark.parametrize("quotes", ['"{}"', "'{}'", "\u201c{}\u201d", ' "{}"\r', "'\"{}\"'"])
def test_quotes_that_an_env_file_leaves_are_understood(in_process, receiver, quotes):
    values = {
        "OTEL_AGENT_STORE": "none",
        "OTEL_AGENT_AUDIT": "my chain.jsonl",
        "OTEL_AGENT_TEAM_ID": "acme",
        "OTEL_AGENT_MAX_LABEL_VALUES": "50",
        "OTEL_AGENT_CONFIG": "",
        "OTEL_EXPORTER_OTLP_ENDPOINT": receiver.url,
        "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-key=k",
        "OTEL_EXPORTER_OTLP_TIMEOUT": "5000",
    }
    assert in_process.run(RUN, **{name: quotes.format(value) for name, value in values.items()}).stderr == ""
    assert [path.name for path in in_process.folder.iterdir()] == ["my chain.jsonl"]
    assert receiver.total("mastra.agent.runs.ended", tenant="acme") == 1
    assert receiver.requests[0].headers["x-key"] == "k"


@pytest.mark.parametrize("spelling", ['"ssn","dob"', '"ssn,dob"', """'["ssn", "dob"]'""", r'"[\"ssn\",\"dob\"]"'])
def test_a_quoted_list_keeps_its_items(written, spelling):
    source = "import agent_otel\nagent_otel.event('e', ssn='a', dob='b', other='c')"
    (event,) = written(source, OTEL_AGENT_REDACT_KEYS=spelling).events()
    assert event.fields == {"ssn": "[REDACTED]", "dob": "[REDACTED]", "other": "c"}


def test_a_quoted_url_is_a_url_and_its_password_is_never_shown(in_process):
    port = free_port()
    quoted = f'"postgresql://ada:hunter2@127.0.0.1:{port}/runs"'
    variables = {"OTEL_AGENT_STORE": quoted, "OTEL_AGENT_SHUTDOWN_TIMEOUT": 0.2}
    results = [
        in_process.run(RUN, **variables),
        in_process.cli("status", check=False, **variables),
        in_process.cli("sessions", "--store", quoted, check=False),
        in_process.cli("audit", "verify", quoted, check=False),
    ]
    for result in results:
        assert f"postgresql://127.0.0.1:{port}/runs" in result.stdout + result.stderr
        assert "hunter2" not in result.stdout + result.stderr
    assert list(in_process.folder.iterdir()) == []


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [
        ("audit", "full", "belongs in OTEL_AGENT_AUDIT_MODE"),
        ("audit", "Standard", "belongs in OTEL_AGENT_AUDIT_MODE"),
        ("audit", "stdout", "write ./stdout"),
        ("store", "sqlite", "does not say where"),
        ("store", '"postgres"', "does not say where"),
        ("store", '"none', "quote at one end"),
        ("store", "none # for now", "comment"),
        ("store", "${DATABASE_URL}", "variable"),
        ("store", "$HOME/runs.db", "variable"),
        ("store", '"postgresql://ada:hunter2@127.0.0.1/runs', "postgresql:// URL"),
        ("store", "postgresql:/ada:hunter2@127.0.0.1/runs", "postgresql:// URL"),
        ("store", "ada:hunter2@127.0.0.1/runs", "postgresql:// URL"),
        ("store", "127.0.0.1:5432/runs", "postgresql:// URL"),
        ("store", "host=127.0.0.1 dbname=runs", "postgresql:// URL"),
        ("store", "Server=127.0.0.1;Password=hunter2", "postgresql:// URL"),
        ("audit_key", "-----BEGIN PRIVATE KEY----- hunter2", "not its content"),
    ],
)
@pytest.mark.parametrize("source", ["argument", "environment", "file"])
def test_what_names_no_file_is_refused_with_the_cause(in_process, setting, value, cause, source):
    arguments, variables = {}, {}
    if source == "argument":
        arguments[setting] = value
    elif source == "environment":
        variables[f"OTEL_AGENT_{setting.upper()}"] = value
    else:
        (in_process.folder / "c.json").write_text(json.dumps({setting: value}))
        arguments["config"] = "c.json"
    program = f"import agent_otel\nagent_otel.configure(**{arguments!r})"
    errors = in_process.run(program, instrument=False, check=False, **variables).stderr
    assert errors.splitlines()[-1].startswith("ValueError")
    assert cause in errors.splitlines()[-1]
    assert "hunter2" not in errors


@pytest.mark.parametrize("name", ["./sqlite", "it's here.db", "run #1.db", "12:30.db", "ada@work/a=b.db", "a$b.db"])
def test_an_unusual_name_is_still_a_file(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    open_store(name).close()
    assert (tmp_path / name).is_file()


def test_an_unknown_setting_names_the_nearest():
    import agent_otel

    with pytest.raises(TypeError, match="did you mean metric_prefix"):
        agent_otel.configure(metrics_prefix="x")
