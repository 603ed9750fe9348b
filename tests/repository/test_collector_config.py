"""Structure and cross-references of the files in `collector-config`. `servers/collector` runs what it can."""

import re
from urllib.parse import urlsplit

import pytest
import yaml

from agent_otel._export.otlp.sender import MAX_REQUEST_BYTES
from agent_otel._model import keys

from support.processes import ROOT

HOME = ROOT / "collector-config"
MANUAL = (ROOT / "docs" / "collector.md").read_text()
VARIABLE = re.compile(r"\$\{env:(\w+)(?::-([^}]*))?\}")
COMPONENTS = ("receivers", "processors", "exporters", "extensions")


def load(path, **environment):
    """With variables expanded as the Collector does. One with no default shows as `<NAME>`."""
    text = (HOME / path).read_text()
    return yaml.safe_load(VARIABLE.sub(lambda it: environment.get(it[1], it[2] or f"<{it[1]}>"), text))


COLLECTORS = {path.stem: load(path) for path in sorted((HOME / "collector").glob("*.yaml"))}
MANIFEST = load("builder.yaml")
COMPOSE = load("compose.yaml")
SERVICES = COMPOSE["services"]
SOURCES = {source["uid"]: source for source in load("grafana/datasources.yaml")["datasources"]}
each_collector = pytest.mark.parametrize("config", COLLECTORS.values(), ids=COLLECTORS)


def mounts(service):
    """Sources, by the place in the container."""
    return {target: source for source, target, *_ in (it.split(":") for it in SERVICES[service]["volumes"])}


def on_host(service, path):
    (found,) = (
        source + path.removeprefix(at) for at, source in mounts(service).items() if f"{path}/".startswith(f"{at}/")
    )
    return found


def config_of(service):
    (path,) = (it.partition("=")[2] for it in SERVICES[service]["command"] if it.lstrip("-").startswith("config"))
    return load(on_host(service, path), **SERVICES[service].get("environment", {}))


def listening(receivers):
    return {protocol: it["endpoint"] for protocol, it in receivers["otlp"]["protocols"].items()}


@each_collector
def test_each_component_is_defined_and_used(config):
    assert set(config) == {*COMPONENTS, "service"}
    pipelines = [*config["service"]["pipelines"].values(), {"extensions": config["service"]["extensions"]}]
    for section in COMPONENTS:
        assert set(config[section]) == {name for pipeline in pipelines for name in pipeline.get(section, ())}


@each_collector
def test_memory_is_limited_first_and_every_exporter_queues_on_disk(config):
    assert {pipeline["processors"][0] for pipeline in config["service"]["pipelines"].values()} == {"memory_limiter"}
    for exporter in config["exporters"].values():
        assert exporter["sending_queue"]["enabled"]
        assert exporter["sending_queue"]["storage"] in config["service"]["extensions"]
        assert exporter["retry_on_failure"].items() >= {"enabled": True, "max_elapsed_time": "0s"}.items()


def test_the_balancer_pauses_between_retries():
    """Its exporter has no defaults for these."""
    retry = COLLECTORS["fleet-balancer"]["exporters"]["load_balancing"]["retry_on_failure"]
    assert 0 < int(retry["initial_interval"].removesuffix("s")) < int(retry["max_interval"].removesuffix("s"))
    assert retry["multiplier"] > 1


def test_the_manifest_has_just_the_components_that_the_configs_use():
    for section in COMPONENTS:
        used = {name.partition("/")[0] for config in COLLECTORS.values() for name in config[section]}
        modules = {it["gomod"].split()[0].rpartition("/")[2].removesuffix(section[:-1]) for it in MANIFEST[section]}
        assert modules == {name.replace("_", "") for name in used - {"load_balancing"}}


def test_the_images_are_of_the_releases_that_the_tests_build():
    release = MANIFEST["dist"]["version"]
    assert {it["gomod"].split()[1] for section in COMPONENTS for it in MANIFEST[section]} == {f"v{release}"}
    assert SERVICES["collector"]["image"].endswith(f":{release}")
    assert f"builder@v{release} " in MANUAL
    built = re.search(r"prometheus_version=v0\.(\d)(\d+\.\d+)", (ROOT / ".ci" / "build-servers").read_text())
    assert SERVICES["prometheus"]["image"].endswith(f":v{built[1]}.{built[2]}")


@each_collector
def test_a_collector_listens_on_loopback_unless_told(config):
    (reader,) = config["service"]["telemetry"]["metrics"]["readers"]
    endpoints = [*listening(config["receivers"]).values(), config["extensions"]["health_check"]["endpoint"]]
    hosts = {reader["pull"]["exporter"]["prometheus"]["host"], *(it.partition(":")[0] for it in endpoints)}
    assert hosts == {"127.0.0.1"}


@pytest.mark.parametrize("name", COLLECTORS)
def test_headers_come_from_variables_that_the_manual_lists(name):
    text = (HOME / "collector" / f"{name}.yaml").read_text()
    headers = [value for it in yaml.safe_load(text)["exporters"].values() for value in it.get("headers", {}).values()]
    assert headers
    assert all(map(VARIABLE.fullmatch, headers))
    assert [variable for variable, _ in VARIABLE.findall(text) if f"`{variable}`" not in MANUAL] == []


def test_honeycomb_gets_a_key_with_everything_and_a_dataset_with_metrics():
    config = COLLECTORS["honeycomb"]
    headers = {
        signal: config["exporters"][it["exporters"][0]]["headers"]
        for signal, it in config["service"]["pipelines"].items()
    }
    assert {it["x-honeycomb-team"] for it in headers.values()} == {"<HONEYCOMB_API_KEY>"}
    assert {signal: "x-honeycomb-dataset" in it for signal, it in headers.items()} == {
        "traces": False,
        "metrics": True,
        "logs": False,
    }


def test_the_balancer_sends_whole_traces_to_the_samplers_port_and_the_rest_straight_on():
    balancer, sampler = COLLECTORS["fleet-balancer"], COLLECTORS["fleet-sampler"]
    exporter = balancer["exporters"]["load_balancing"]
    assert exporter["routing_key"] == "traceID"
    assert listening(sampler["receivers"])["grpc"].endswith(":" + exporter["resolver"]["dns"]["port"])
    direct = COLLECTORS["tempo"]["service"]["pipelines"]
    assert balancer["service"]["pipelines"] == direct | {"traces": direct["traces"] | {"exporters": ["load_balancing"]}}
    both = balancer["exporters"] | sampler["exporters"]
    assert both == COLLECTORS["tempo"]["exporters"] | {"load_balancing": exporter}


def test_the_samplers_policies_match_the_spans_that_we_export(programs, receiver):
    source = """
        import agent_otel as ao

        with ao.agent("refuses"):
            ao.refuse("policy")
        with ao.agent("fails") as run:
            run.fail("Broken")
    """
    programs.run(source, **receiver.variables)
    refused, failed = receiver.spans
    sampling = COLLECTORS["fleet-sampler"]["processors"]["tail_sampling"]
    policies = {policy["name"]: policy[policy["type"]] for policy in sampling["policies"]}
    assert policies["refusals"] == {"key": keys.STATUS, "values": [refused.attributes[keys.STATUS]]}
    (code,) = policies["errors"]["status_codes"]
    assert failed.raw.status.code == failed.raw.status.StatusCode.Value(f"STATUS_CODE_{code}")
    assert int(sampling["decision_wait"].removesuffix("m")) * 60_000 > policies["slow"]["threshold_ms"]


@pytest.mark.parametrize("service", SERVICES.values(), ids=SERVICES)
def test_a_service_is_pinned_on_loopback_and_mounts_what_exists(service):
    assert re.fullmatch(r"([a-z]+/)?[a-z-]+:v?\d+\.\d+\.\d+", service["image"])
    assert all(re.fullmatch(r"127\.0\.0\.1:(\d+):\1", port) for port in service.get("ports", ()))
    assert set(service.get("depends_on", ())) <= set(SERVICES)
    for source, _, *mode in (volume.split(":") for volume in service["volumes"]):
        assert source in COMPOSE["volumes"] or ((HOME / source).exists() and mode == ["ro"])


def test_what_must_outlive_a_container_is_on_a_volume():
    folders = {
        "collector": config_of("collector")["extensions"]["file_storage"]["directory"],
        "queue-owner": SERVICES["queue-owner"]["command"][-1],
        "tempo": config_of("tempo")["storage"]["trace"]["local"]["path"],
        "loki": config_of("loki")["common"]["storage"]["filesystem"]["chunks_directory"],
    }
    volumes = [on_host(service, folder).partition("/")[0] for service, folder in folders.items()]
    assert volumes == ["queue", "queue", "tempo", "loki"]


def test_each_address_leads_to_a_port_that_its_service_opens():
    collector, tempo, loki = map(config_of, ("collector", "tempo", "loki"))
    assert list(listening(collector["receivers"]).values()) == [
        "0.0.0.0:" + port.rpartition(":")[2] for port in SERVICES["collector"]["ports"]
    ]
    apis = {
        "tempo": tempo["server"]["http_listen_port"],
        "loki": loki["server"]["http_listen_port"],
        "prometheus": 9090,
    }
    assert {it["type"]: it["url"] for it in SOURCES.values()} == {name: f"http://{name}:{apis[name]}" for name in apis}

    sent_to = {
        signal: urlsplit(collector["exporters"][pipeline["exporters"][0]]["endpoint"])
        for signal, pipeline in collector["service"]["pipelines"].items()
    }
    assert {signal: (url.hostname, url.path) for signal, url in sent_to.items()} == {
        "traces": ("tempo", ""),
        "metrics": ("prometheus", "/api/v1/otlp"),
        "logs": ("loki", "/otlp"),
    }
    assert listening(tempo["distributor"]["receivers"]) == {"http": f"0.0.0.0:{sent_to['traces'].port}"}
    assert (sent_to["metrics"].port, sent_to["logs"].port) == (apis["prometheus"], apis["loki"])
    assert {"--web.enable-otlp-receiver", "--enable-feature=exemplar-storage"} <= set(SERVICES["prometheus"]["command"])

    own = collector["service"]["telemetry"]["metrics"]["readers"][0]["pull"]["exporter"]["prometheus"]
    assert config_of("prometheus")["scrape_configs"][0]["static_configs"] == [{"targets": [f"collector:{own['port']}"]}]


def test_tempo_has_no_block_that_version_3_removed():
    assert not {"ingester", "compactor"} & set(config_of("tempo"))


def test_data_sources_link_exemplars_to_traces_and_traces_and_logs_both_ways():
    (exemplars,) = SOURCES["prometheus"]["jsonData"]["exemplarTraceIdDestinations"]
    to_logs = SOURCES["tempo"]["jsonData"]["tracesToLogsV2"]
    (to_trace,) = SOURCES["loki"]["jsonData"]["derivedFields"]
    assert [SOURCES[it["datasourceUid"]]["type"] for it in (exemplars, to_logs, to_trace)] == ["tempo", "loki", "tempo"]

    limits = config_of("loki")["limits_config"]
    (indexed,) = limits["otlp_config"]["resource_attributes"]["attributes_config"]
    assert all(
        tag["key"] in indexed["attributes"] and tag["value"] == tag["key"].replace(".", "_") for tag in to_logs["tags"]
    )
    assert limits["allow_structured_metadata"]
    assert f"| {to_trace['matcherRegex']}=" in to_logs["query"]
    assert "$" not in (to_logs["query"] + to_trace["url"]).replace("$$", ""), "Grafana would expand it to nothing"


@each_collector
def test_a_batch_has_room_for_the_largest_span_that_we_send(config):
    batches = filter(None, (it["sending_queue"].get("batch") for it in config["exporters"].values()))
    assert min(batch["max_size"] for batch in batches) >= MAX_REQUEST_BYTES


def test_grafana_finds_the_dashboards():
    (provider,) = load("grafana/providers.yaml")["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert HOME / on_host("grafana", home) in (HOME / on_host("grafana", provider["options"]["path"])).glob("*.json")


def test_nothing_reports_usage():
    assert config_of("tempo")["usage_report"] == config_of("loki")["analytics"] == {"reporting_enabled": False}
    grafana = SERVICES["grafana"]["environment"]
    switches = ("REPORTING_ENABLED", "CHECK_FOR_UPDATES", "CHECK_FOR_PLUGIN_UPDATES")
    assert {grafana[f"GF_ANALYTICS_{it}"] for it in switches} == {"false"}
    assert [grafana[f"GF_PLUGINS_PREINSTALL_{it}"] for it in ("DISABLED", "AUTO_UPDATE")] == ["true", "false"]


def test_the_manual_lists_every_alert():
    alerts = re.findall(r"- alert: (\w+)", (HOME / "prometheus" / "rules.yaml").read_text())
    assert set(re.findall(r"^\| `(Agent\w+)`", MANUAL, re.MULTILINE)) == set(alerts)
