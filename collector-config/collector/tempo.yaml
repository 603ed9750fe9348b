# Traces to Tempo, metrics to Prometheus, logs to Loki.

receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:LISTEN_HOST:-127.0.0.1}:4317
      http:
        endpoint: ${env:LISTEN_HOST:-127.0.0.1}:4318

processors:
  memory_limiter:
    check_interval: 1s
    limit_percentage: 80
    spike_limit_percentage: 20

exporters:
  otlp_http/tempo:
    endpoint: ${env:TEMPO_URL:-http://tempo:4318}
    headers:
      Authorization: ${env:TEMPO_AUTHORIZATION:-none}
      X-Scope-OrgID: ${env:ORG_ID:-anonymous}
    retry_on_failure: &retry
      enabled: true
      max_elapsed_time: 0s  # never give up: the queue's size is the only limit
    sending_queue: &queue
      enabled: true
      storage: file_storage
      sizer: bytes
      queue_size: 1073741824
      # Batches form after the disk. A batch processor would acknowledge data that is only in memory.
      # An item over max_size is dropped, so that is no less than an application sends.
      batch: {flush_timeout: 1s, sizer: bytes, min_size: 1000000, max_size: 4194304}
  otlp_http/loki:
    endpoint: ${env:LOKI_URL:-http://loki:3100/otlp}
    headers:
      Authorization: ${env:LOKI_AUTHORIZATION:-none}
      X-Scope-OrgID: ${env:ORG_ID:-anonymous}
    retry_on_failure: *retry
    sending_queue:
      <<: *queue
      num_consumers: 1  # in order: Loki rejects what is over an hour behind its stream, as part of a backlog would be
  otlp_http/prometheus:
    endpoint: ${env:PROMETHEUS_URL:-http://prometheus:9090/api/v1/otlp}
    headers:
      Authorization: ${env:PROMETHEUS_AUTHORIZATION:-none}
      X-Scope-OrgID: ${env:ORG_ID:-anonymous}
    retry_on_failure: *retry
    # In order and unsplit, so that starts and ends of one collection arrive together.
    sending_queue:
      enabled: true
      storage: file_storage
      sizer: bytes
      queue_size: 1073741824
      num_consumers: 1

extensions:
  file_storage:
    directory: ${env:QUEUE_DIRECTORY:-/var/lib/otelcol}
    create_directory: true
    compaction:  # or the files would keep the size of the worst outage
      directory: ${env:QUEUE_DIRECTORY:-/var/lib/otelcol}
      on_rebound: true
  health_check:
    endpoint: ${env:LISTEN_HOST:-127.0.0.1}:13133

service:
  extensions: [file_storage, health_check]
  telemetry:
    metrics:
      readers:
        - pull:
            exporter:
              prometheus:
                host: ${env:LISTEN_HOST:-127.0.0.1}
                port: 8888
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter]
      exporters: [otlp_http/tempo]
    metrics:
      receivers: [otlp]
      processors: [memory_limiter]
      exporters: [otlp_http/prometheus]
    logs:
      receivers: [otlp]
      processors: [memory_limiter]
      exporters: [otlp_http/loki]
