# The whole stack on one machine: GRAFANA_PASSWORD=... docker compose up -d
name: agent-otel

services:
  collector:
    image: otel/opentelemetry-collector-contrib:0.165.0
    command: [--config=/etc/otelcol/config.yaml]
    environment:
      LISTEN_HOST: 0.0.0.0  # of the container; the host's ports are on loopback
    mem_limit: 1g  # the memory limiter takes a percentage of this
    ports: ["127.0.0.1:4317:4317", "127.0.0.1:4318:4318"]
    volumes:
      - ./collector/tempo.yaml:/etc/otelcol/config.yaml:ro
      - queue:/var/lib/otelcol
    depends_on:
      queue-owner: {condition: service_completed_successfully}
    restart: unless-stopped

  # A new volume belongs to root, and the Collector's image has neither root nor a shell.
  queue-owner:
    image: busybox:1.37.0
    command: [chown, "10001:10001", /var/lib/otelcol]
    volumes:
      - queue:/var/lib/otelcol

  tempo:
    image: grafana/tempo:3.0.3
    command: [-config.file=/etc/tempo/config.yaml]
    ports: ["127.0.0.1:3200:3200"]
    volumes:
      - ./stack/tempo.yaml:/etc/tempo/config.yaml:ro
      - tempo:/var/tempo
    restart: unless-stopped

  loki:
    image: grafana/loki:3.7.7
    command: [-config.file=/etc/loki/config.yaml]
    ports: ["127.0.0.1:3100:3100"]
    volumes:
      - ./stack/loki.yaml:/etc/loki/config.yaml:ro
      - loki:/loki
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.16.0
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --web.enable-otlp-receiver
      - --enable-feature=exemplar-storage
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:13.2.5
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the user admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"  # these two keep to the plugins in the image
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_SECURITY_DISABLE_GRAVATAR: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/agent-otel.yaml:ro
      - ./grafana/providers.yaml:/etc/grafana/provisioning/dashboards/agent-otel.yaml:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  queue:
  tempo:
  loki:
  prometheus:
  grafana:
