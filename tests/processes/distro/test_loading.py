"""What is loaded, when, and on which thread."""

import pytest


def test_prices_load_off_the_applications_thread_and_only_when_needed(programs, receiver):
    source = """
        import sys, threading
        import agent_otel as ao

        def spy(event, args):
            if event == "import" and args[0] == "genai_prices.data":
                print(threading.current_thread() is threading.main_thread())

        sys.addaudithook(spy)
        ao.tool(abs)(1), ao.configure().flush()
        assert "genai_prices" not in sys.modules
        with ao.model("gpt-4o-mini") as call:
            call.usage(input=1000)
    """
    assert programs.run(source, **receiver.variables).stdout == "False\n"
    assert receiver.total("mastra.model.cost.usd") == pytest.approx(0.00015)


def test_what_is_not_used_is_not_loaded(programs, receiver):
    source = """
        import sys, agent_otel
        agent_otel.configure()
        heavy = ("grpc", "genai_prices", "typer", "sqlite3", "psycopg", "agent_otel._store", "agent_otel._audit")
        print([name for name in heavy if name in sys.modules])
    """
    variables = {"OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": "*", **receiver.variables}
    assert programs.run(source, instrument=False, **variables).stdout == "[]\n"


def test_a_client_on_httpx_never_finds_httpx2_half_imported(programs):
    pytest.importorskip("httpx2")
    (programs.folder / "httpx.py").touch()
    source = """
        import sys, threading

        def spy(event, args):
            if event == "import" and args[0] == "httpx2":
                print(threading.current_thread() is threading.main_thread())

        sys.addaudithook(spy)
        import agent_otel as ao

        telemetry = ao.configure()
        print("httpx2" in sys.modules)
        with ao.model("gpt-4o-mini") as call:
            call.usage(input=1000)
        telemetry.flush()
    """
    assert set(programs.run(source, instrument=False).stdout.split()) == {"True"}
