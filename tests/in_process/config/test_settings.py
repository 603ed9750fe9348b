"""Settings from the environment, the YAML file and arguments."""

import json

import pytest

import agent_otel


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


def test_an_unknown_setting_names_the_nearest():
    import agent_otel

    with pytest.raises(TypeError, match="did you mean metric_prefix"):
        agent_otel.configure(metrics_prefix="x")
