global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yaml]

otlp:
  promote_scope_metadata: true  # or two ranges of one score would share a series, and one would be lost

storage:
  tsdb:
    out_of_order_time_window: 6h  # for what the Collector's queue held through an outage

# Applications push through the Collector, so only its own metrics are scraped.
scrape_configs:
  - job_name: collector
    static_configs:
      - targets: ["collector:8888"]
