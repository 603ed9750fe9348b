"""An unchanged `openai` program exports through a collector that we did not write."""

import os
import subprocess
import sysconfig
from importlib.util import find_spec

import pytest

from support.openai_program import PROGRAM, client_variables, served
from support.processes import free_port, is_listening, require, running, wait_for


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
def test_spans_and_metrics_pass_through_rotel(programs, llm, receiver, protocol):
    libpython = sysconfig.get_config_var("LIBDIR")  # which rotel's binary links to
    ports = {"grpc": free_port(), "http/protobuf": free_port()}
    command = [require("rotel-agent", *find_spec("rotel").submodule_search_locations), "start"]
    command += ["--otlp-grpc-endpoint", f"127.0.0.1:{ports['grpc']}"]
    command += ["--otlp-http-endpoint", f"127.0.0.1:{ports['http/protobuf']}"]
    command += ["--exporter", "otlp", "--otlp-exporter-protocol", "http", "--otlp-exporter-endpoint", receiver.url]
    with running(command, stdout=subprocess.DEVNULL, env=os.environ | {"LD_LIBRARY_PATH": libpython}):
        wait_for(lambda: is_listening(ports[protocol]))
        variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{ports[protocol]}"}
        programs.run(PROGRAM, OTEL_EXPORTER_OTLP_PROTOCOL=protocol, **variables, **client_variables(llm))
        wait_for(lambda: len(receiver.spans) == 7 and receiver.total("mastra.model.requests.ended") == 7)
    assert receiver.total("mastra.model.input.tokens") == served(llm, "input").total()
    assert receiver.total("mastra.model.output.tokens") == served(llm, "output").total()
