# Written by `python collector-config/generator`. Change that, not this.
groups:
- name: agent-otel-mastra
  rules:
  - record: job:mastra_workflow_runs_started:rate5m
    expr: |-
      sum by (job, env, tenant, workflow) (
        max_over_time(mastra_workflow_runs_started_total[5m])
          unless mastra_workflow_runs_started_total offset 5m
          unless resets(mastra_workflow_runs_started_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_workflow_runs_started_total[5m])
      ) / 300
  - record: job:mastra_workflow_runs_ended:rate5m
    expr: |-
      sum by (job, env, tenant, workflow, status) (
        max_over_time(mastra_workflow_runs_ended_total[5m])
          unless mastra_workflow_runs_ended_total offset 5m
          unless resets(mastra_workflow_runs_ended_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_workflow_runs_ended_total[5m])
      ) / 300
  - record: job:mastra_workflow_errors:rate5m
    expr: |-
      sum by (job, env, tenant, workflow, error_type) (
        max_over_time(mastra_workflow_errors_total[5m])
          unless mastra_workflow_errors_total offset 5m
          unless resets(mastra_workflow_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_workflow_errors_total[5m])
      ) / 300
  - record: job:mastra_step_runs_started:rate5m
    expr: |-
      sum by (job, env, tenant, step, workflow) (
        max_over_time(mastra_step_runs_started_total[5m])
          unless mastra_step_runs_started_total offset 5m
          unless resets(mastra_step_runs_started_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_step_runs_started_total[5m])
      ) / 300
  - record: job:mastra_step_runs_ended:rate5m
    expr: |-
      sum by (job, env, tenant, step, workflow, status) (
        max_over_time(mastra_step_runs_ended_total[5m])
          unless mastra_step_runs_ended_total offset 5m
          unless resets(mastra_step_runs_ended_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_step_runs_ended_total[5m])
      ) / 300
  - record: job:mastra_step_errors:rate5m
    expr: |-
      sum by (job, env, tenant, step, workflow, error_type) (
        max_over_time(mastra_step_errors_total[5m])
          unless mastra_step_errors_total offset 5m
          unless resets(mastra_step_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_step_errors_total[5m])
      ) / 300
  - record: job:mastra_agent_runs_started:rate5m
    expr: |-
      sum by (job, env, tenant, agent) (
        max_over_time(mastra_agent_runs_started_total[5m])
          unless mastra_agent_runs_started_total offset 5m
          unless resets(mastra_agent_runs_started_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_agent_runs_started_total[5m])
      ) / 300
  - record: job:mastra_agent_runs_ended:rate5m
    expr: |-
      sum by (job, env, tenant, agent, status) (
        max_over_time(mastra_agent_runs_ended_total[5m])
          unless mastra_agent_runs_ended_total offset 5m
          unless resets(mastra_agent_runs_ended_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_agent_runs_ended_total[5m])
      ) / 300
  - record: job:mastra_agent_errors:rate5m
    expr: |-
      sum by (job, env, tenant, agent, error_type) (
        max_over_time(mastra_agent_errors_total[5m])
          unless mastra_agent_errors_total offset 5m
          unless resets(mastra_agent_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_agent_errors_total[5m])
      ) / 300
  - record: job:mastra_tool_calls_started:rate5m
    expr: |-
      sum by (job, env, tenant, tool, agent) (
        max_over_time(mastra_tool_calls_started_total[5m])
          unless mastra_tool_calls_started_total offset 5m
          unless resets(mastra_tool_calls_started_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_tool_calls_started_total[5m])
      ) / 300
  - record: job:mastra_tool_calls_ended:rate5m
    expr: |-
      sum by (job, env, tenant, tool, agent, status) (
        max_over_time(mastra_tool_calls_ended_total[5m])
          unless mastra_tool_calls_ended_total offset 5m
          unless resets(mastra_tool_calls_ended_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_tool_calls_ended_total[5m])
      ) / 300
  - record: job:mastra_tool_errors:rate5m
    expr: |-
      sum by (job, env, tenant, tool, agent, error_type) (
        max_over_time(mastra_tool_errors_total[5m])
          unless mastra_tool_errors_total offset 5m
          unless resets(mastra_tool_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_tool_errors_total[5m])
      ) / 300
  - record: job:mastra_model_requests_started:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent) (
        max_over_time(mastra_model_requests_started_total[5m])
          unless mastra_model_requests_started_total offset 5m
          unless resets(mastra_model_requests_started_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_requests_started_total[5m])
      ) / 300
  - record: job:mastra_model_requests_ended:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent, status) (
        max_over_time(mastra_model_requests_ended_total[5m])
          unless mastra_model_requests_ended_total offset 5m
          unless resets(mastra_model_requests_ended_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_requests_ended_total[5m])
      ) / 300
  - record: job:mastra_model_errors:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent, error_type) (
        max_over_time(mastra_model_errors_total[5m])
          unless mastra_model_errors_total offset 5m
          unless resets(mastra_model_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_errors_total[5m])
      ) / 300
  - record: job:mastra_processor_calls_started:rate5m
    expr: |-
      sum by (job, env, tenant, processor) (
        max_over_time(mastra_processor_calls_started_total[5m])
          unless mastra_processor_calls_started_total offset 5m
          unless resets(mastra_processor_calls_started_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_processor_calls_started_total[5m])
      ) / 300
  - record: job:mastra_processor_calls_ended:rate5m
    expr: |-
      sum by (job, env, tenant, processor, status) (
        max_over_time(mastra_processor_calls_ended_total[5m])
          unless mastra_processor_calls_ended_total offset 5m
          unless resets(mastra_processor_calls_ended_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_processor_calls_ended_total[5m])
      ) / 300
  - record: job:mastra_processor_errors:rate5m
    expr: |-
      sum by (job, env, tenant, processor, error_type) (
        max_over_time(mastra_processor_errors_total[5m])
          unless mastra_processor_errors_total offset 5m
          unless resets(mastra_processor_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_processor_errors_total[5m])
      ) / 300
  - record: job:mastra_model_input_tokens:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent, type) (
        max_over_time(mastra_model_input_tokens_total[5m])
          unless mastra_model_input_tokens_total offset 5m
          unless resets(mastra_model_input_tokens_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_input_tokens_total[5m])
      ) / 300
  - record: job:mastra_model_output_tokens:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent, type) (
        max_over_time(mastra_model_output_tokens_total[5m])
          unless mastra_model_output_tokens_total offset 5m
          unless resets(mastra_model_output_tokens_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_output_tokens_total[5m])
      ) / 300
  - record: job:mastra_model_cost_usd:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent) (
        max_over_time(mastra_model_cost_usd_total[5m])
          unless mastra_model_cost_usd_total offset 5m
          unless resets(mastra_model_cost_usd_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_cost_usd_total[5m])
      ) / 300
  - record: job:mastra_model_unpriced_requests:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent) (
        max_over_time(mastra_model_unpriced_requests_total[5m])
          unless mastra_model_unpriced_requests_total offset 5m
          unless resets(mastra_model_unpriced_requests_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_unpriced_requests_total[5m])
      ) / 300
  - record: job:mastra_model_unmetered_requests:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent) (
        max_over_time(mastra_model_unmetered_requests_total[5m])
          unless mastra_model_unmetered_requests_total offset 5m
          unless resets(mastra_model_unmetered_requests_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_unmetered_requests_total[5m])
      ) / 300
  - record: job:mastra_model_retries:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent) (
        max_over_time(mastra_model_retries_total[5m])
          unless mastra_model_retries_total offset 5m
          unless resets(mastra_model_retries_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_retries_total[5m])
      ) / 300
  - record: job:mastra_scores:rate5m
    expr: |-
      sum by (job, env, tenant, scorer, agent, workflow) (
        max_over_time(mastra_scores_total[5m])
          unless mastra_scores_total offset 5m
          unless resets(mastra_scores_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_scores_total[5m])
      ) / 300
  - record: job:mastra_feedback:rate5m
    expr: |-
      sum by (job, env, tenant, feedback_type, source, agent, workflow) (
        max_over_time(mastra_feedback_total[5m])
          unless mastra_feedback_total offset 5m
          unless resets(mastra_feedback_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_feedback_total[5m])
      ) / 300
  - record: job:mastra_refusals:rate5m
    expr: |-
      sum by (job, env, tenant, kind, name, reason) (
        max_over_time(mastra_refusals_total[5m])
          unless mastra_refusals_total offset 5m
          unless resets(mastra_refusals_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_refusals_total[5m])
      ) / 300
  - record: job:mastra_events:rate5m
    expr: |-
      sum by (job, env, tenant, event, agent, workflow) (
        max_over_time(mastra_events_total[5m])
          unless mastra_events_total offset 5m
          unless resets(mastra_events_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_events_total[5m])
      ) / 300
  - record: job:mastra_limits_exceeded:rate5m
    expr: |-
      sum by (job, env, tenant, limit, action, agent, workflow) (
        max_over_time(mastra_limits_exceeded_total[5m])
          unless mastra_limits_exceeded_total offset 5m
          unless resets(mastra_limits_exceeded_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_limits_exceeded_total[5m])
      ) / 300
  - record: job:agent_otel_dropped:rate5m
    expr: |-
      sum by (job, reason) (
        max_over_time(agent_otel_dropped_total[5m])
          unless agent_otel_dropped_total offset 5m
          unless resets(agent_otel_dropped_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(agent_otel_dropped_total[5m])
      ) / 300
  - record: job:agent_otel_exports:rate5m
    expr: |-
      sum by (job, destination, outcome) (
        max_over_time(agent_otel_exports_total[5m])
          unless agent_otel_exports_total offset 5m
          unless resets(agent_otel_exports_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(agent_otel_exports_total[5m])
      ) / 300
  - record: job:agent_otel_internal_errors:rate5m
    expr: |-
      sum by (job, hook) (
        max_over_time(agent_otel_internal_errors_total[5m])
          unless agent_otel_internal_errors_total offset 5m
          unless resets(agent_otel_internal_errors_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(agent_otel_internal_errors_total[5m])
      ) / 300
  - record: job:agent_otel_labels_rejected:rate5m
    expr: |-
      sum by (job, reason, label) (
        max_over_time(agent_otel_labels_rejected_total[5m])
          unless agent_otel_labels_rejected_total offset 5m
          unless resets(agent_otel_labels_rejected_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(agent_otel_labels_rejected_total[5m])
      ) / 300
  - record: job:agent_otel_audit_writes:rate5m
    expr: |-
      sum by (job, outcome) (
        max_over_time(agent_otel_audit_writes_total[5m])
          unless agent_otel_audit_writes_total offset 5m
          unless resets(agent_otel_audit_writes_total[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(agent_otel_audit_writes_total[5m])
      ) / 300
  - record: job:mastra_workflow_running:sum
    expr: |-
      sum by (job, env, tenant, workflow) (
        clamp_min(
          sum by (job, instance, env, tenant, workflow) (mastra_workflow_runs_started_total and time() - timestamp(mastra_workflow_runs_started_total) < 150)
          - sum by (job, instance, env, tenant, workflow) (mastra_workflow_runs_ended_total),
          0
        )
        or sum by (job, instance, env, tenant, workflow) (mastra_workflow_runs_started_total and time() - timestamp(mastra_workflow_runs_started_total) < 150)
      )
  - record: job:mastra_workflow_errors:ratio_rate5m
    expr: |-
      (sum by (job, env, workflow) (job:mastra_workflow_runs_ended:rate5m{status="error"}) or 0 * sum by (job, env, workflow) (job:mastra_workflow_runs_ended:rate5m))
      / (sum by (job, env, workflow) (job:mastra_workflow_runs_ended:rate5m) > 0)
  - record: job:mastra_step_running:sum
    expr: |-
      sum by (job, env, tenant, step, workflow) (
        clamp_min(
          sum by (job, instance, env, tenant, step, workflow) (mastra_step_runs_started_total and time() - timestamp(mastra_step_runs_started_total) < 150)
          - sum by (job, instance, env, tenant, step, workflow) (mastra_step_runs_ended_total),
          0
        )
        or sum by (job, instance, env, tenant, step, workflow) (mastra_step_runs_started_total and time() - timestamp(mastra_step_runs_started_total) < 150)
      )
  - record: job:mastra_step_errors:ratio_rate5m
    expr: |-
      (sum by (job, env, step) (job:mastra_step_runs_ended:rate5m{status="error"}) or 0 * sum by (job, env, step) (job:mastra_step_runs_ended:rate5m))
      / (sum by (job, env, step) (job:mastra_step_runs_ended:rate5m) > 0)
  - record: job:mastra_agent_running:sum
    expr: |-
      sum by (job, env, tenant, agent) (
        clamp_min(
          sum by (job, instance, env, tenant, agent) (mastra_agent_runs_started_total and time() - timestamp(mastra_agent_runs_started_total) < 150)
          - sum by (job, instance, env, tenant, agent) (mastra_agent_runs_ended_total),
          0
        )
        or sum by (job, instance, env, tenant, agent) (mastra_agent_runs_started_total and time() - timestamp(mastra_agent_runs_started_total) < 150)
      )
  - record: job:mastra_agent_errors:ratio_rate5m
    expr: |-
      (sum by (job, env, agent) (job:mastra_agent_runs_ended:rate5m{status="error"}) or 0 * sum by (job, env, agent) (job:mastra_agent_runs_ended:rate5m))
      / (sum by (job, env, agent) (job:mastra_agent_runs_ended:rate5m) > 0)
  - record: job:mastra_tool_running:sum
    expr: |-
      sum by (job, env, tenant, tool, agent) (
        clamp_min(
          sum by (job, instance, env, tenant, tool, agent) (mastra_tool_calls_started_total and time() - timestamp(mastra_tool_calls_started_total) < 150)
          - sum by (job, instance, env, tenant, tool, agent) (mastra_tool_calls_ended_total),
          0
        )
        or sum by (job, instance, env, tenant, tool, agent) (mastra_tool_calls_started_total and time() - timestamp(mastra_tool_calls_started_total) < 150)
      )
  - record: job:mastra_tool_errors:ratio_rate5m
    expr: |-
      (sum by (job, env, tool) (job:mastra_tool_calls_ended:rate5m{status="error"}) or 0 * sum by (job, env, tool) (job:mastra_tool_calls_ended:rate5m))
      / (sum by (job, env, tool) (job:mastra_tool_calls_ended:rate5m) > 0)
  - record: job:mastra_model_running:sum
    expr: |-
      sum by (job, env, tenant, model, agent) (
        clamp_min(
          sum by (job, instance, env, tenant, model, agent) (mastra_model_requests_started_total and time() - timestamp(mastra_model_requests_started_total) < 150)
          - sum by (job, instance, env, tenant, model, agent) (mastra_model_requests_ended_total),
          0
        )
        or sum by (job, instance, env, tenant, model, agent) (mastra_model_requests_started_total and time() - timestamp(mastra_model_requests_started_total) < 150)
      )
  - record: job:mastra_model_errors:ratio_rate5m
    expr: |-
      (sum by (job, env, model) (job:mastra_model_requests_ended:rate5m{status="error"}) or 0 * sum by (job, env, model) (job:mastra_model_requests_ended:rate5m))
      / (sum by (job, env, model) (job:mastra_model_requests_ended:rate5m) > 0)
  - record: job:mastra_processor_running:sum
    expr: |-
      sum by (job, env, tenant, processor) (
        clamp_min(
          sum by (job, instance, env, tenant, processor) (mastra_processor_calls_started_total and time() - timestamp(mastra_processor_calls_started_total) < 150)
          - sum by (job, instance, env, tenant, processor) (mastra_processor_calls_ended_total),
          0
        )
        or sum by (job, instance, env, tenant, processor) (mastra_processor_calls_started_total and time() - timestamp(mastra_processor_calls_started_total) < 150)
      )
  - record: job:mastra_processor_errors:ratio_rate5m
    expr: |-
      (sum by (job, env, processor) (job:mastra_processor_calls_ended:rate5m{status="error"}) or 0 * sum by (job, env, processor) (job:mastra_processor_calls_ended:rate5m))
      / (sum by (job, env, processor) (job:mastra_processor_calls_ended:rate5m) > 0)
  - record: job:mastra_agent_duration_ms:p95_5m
    expr: |-
      histogram_quantile(0.95, sum by (job, env, agent, le) (
        max_over_time(mastra_agent_duration_ms_bucket[5m])
          unless mastra_agent_duration_ms_bucket offset 5m
          unless resets(mastra_agent_duration_ms_bucket[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_agent_duration_ms_bucket[5m])
      )) > -Inf
  - record: job:mastra_model_time_to_first_token_ms:p95_5m
    expr: |-
      histogram_quantile(0.95, sum by (job, env, model, le) (
        max_over_time(mastra_model_time_to_first_token_ms_bucket[5m])
          unless mastra_model_time_to_first_token_ms_bucket offset 5m
          unless resets(mastra_model_time_to_first_token_ms_bucket[5m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 5m) unless target_info offset 5m)
        or increase(mastra_model_time_to_first_token_ms_bucket[5m])
      )) > -Inf
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.15)
    labels:
      model: gpt-4o-mini
      direction: input
      type: text
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.075)
    labels:
      model: gpt-4o-mini
      direction: input
      type: cache_read
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.15)
    labels:
      model: gpt-4o-mini
      direction: input
      type: cache_write
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.15)
    labels:
      model: gpt-4o-mini
      direction: input
      type: audio
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.15)
    labels:
      model: gpt-4o-mini
      direction: input
      type: image
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.6)
    labels:
      model: gpt-4o-mini
      direction: output
      type: text
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.6)
    labels:
      model: gpt-4o-mini
      direction: output
      type: reasoning
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.6)
    labels:
      model: gpt-4o-mini
      direction: output
      type: audio
  - record: model:mastra_price:usd_per_million_tokens
    expr: vector(0.6)
    labels:
      model: gpt-4o-mini
      direction: output
      type: image
  - record: job:mastra_model_token_cost_usd:rate5m
    expr: |-
      sum by (job, env, tenant, model, agent) (
        job:mastra_model_input_tokens:rate5m
          * on (model, type) group_left (direction) model:mastra_price:usd_per_million_tokens{direction="input"}
        or job:mastra_model_output_tokens:rate5m
          * on (model, type) group_left (direction) model:mastra_price:usd_per_million_tokens{direction="output"}
      ) / 1e6
  - alert: AgentErrorsHigh
    expr: |-
      (job:mastra_agent_errors:ratio_rate5m
      or (sum by (job, env, agent) (sum_over_time(job:mastra_agent_runs_ended:rate5m{status="error"}[10m])) or 0 * sum by (job, env, agent) (sum_over_time(job:mastra_agent_runs_ended:rate5m[10m])))
      / (sum by (job, env, agent) (sum_over_time(job:mastra_agent_runs_ended:rate5m[10m])) > 0)) > 0.05
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.job }}: {{ $value | humanizePercentage }} of the runs of {{ $labels.agent }} fail'
      description: Over 5% of runs end as errors. Refusals and cancellations are not errors. The overview has the error types.
  - alert: AgentConcurrencyHigh
    expr: sum by (job, env) (job:mastra_agent_running:sum) > 100
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: {{ $value | printf "%.0f" }} agent runs are in progress'
      description: 'Over 100 at once. If starts have not risen, runs are stuck: look for a slow model or tool.'
  - alert: AgentLatencyHigh
    expr: job:mastra_agent_duration_ms:p95_5m / 1000 > 30
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: the p95 of {{ $labels.agent }} is about {{ $value | printf "%.0f" }} s'
      description: The p95 is above 30 s. It is interpolated between the bucket bounds of 15 s and 60 s, so the true value
        may be as low as 15 s. The exemplars on the overview lead to slow traces.
  - alert: AgentFirstTokenSlow
    expr: job:mastra_model_time_to_first_token_ms:p95_5m / 1000 > 10
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: the p95 of the first token from {{ $labels.model }} is about {{ $value | printf "%.0f"
        }} s'
      description: Over 5% of its streams take more than 10 s to begin. Look for retries or longer prompts on the models dashboard.
        A model that reasons first may need a higher threshold.
  - alert: AgentRefusalSpike
    expr: |-
      sum by (job, env) (job:mastra_refusals:rate5m) * 300 >= 10
      unless sum by (job, env) (job:mastra_refusals:rate5m) <= 3 * avg_over_time(sum by (job, env) (job:mastra_refusals:rate5m)[1h:1m] offset 10m)
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: {{ $value | printf "%.0f" }} refusals in 5 minutes'
      description: At least 10, and over three times the rate of the hour before. The tools dashboard has the reasons.
  - alert: AgentLimitExceeded
    expr: sum by (job, env, limit, action) (max_over_time(job:mastra_limits_exceeded:rate5m[15m])) > 0
    for: 0s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: a run reached its limit on {{ $labels.limit }}'
      description: It was stopped, unless the action is warn. The overview says which agent it was, and its trace is kept.
  - alert: AgentSpendSpike
    expr: |-
      sum by (job, env) (job:mastra_model_cost_usd:rate5m) * 3600 >= 10
      unless sum by (job, env) (job:mastra_model_cost_usd:rate5m) <= 3 * avg_over_time(sum by (job, env) (job:mastra_model_cost_usd:rate5m)[1h:1m] offset 10m)
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: models cost ${{ $value | printf "%.0f" }} an hour'
      description: At least $10 an hour, and over three times the rate of the hour before. Look for a loop or a dearer model.
  - alert: AgentModelUnpriced
    expr: sum by (job, env, model) (max_over_time(job:mastra_model_unpriced_requests:rate5m[15m])) > 0
    for: 0s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: {{ $labels.model }} has no price'
      description: Its requests are missing from spend. Upgrade genai-prices, or name it in OTEL_AGENT_PRICES.
  - alert: AgentModelUnmetered
    expr: sum by (job, env, model) (max_over_time(job:mastra_model_unmetered_requests:rate5m[15m])) > 0
    for: 0s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: {{ $labels.model }} reports no usage'
      description: Its requests are missing from tokens and spend. An OpenAI stream needs include_usage in its stream_options.
  - alert: AgentIdempotencyConflictsHigh
    expr: |-
      (sum by (job, env) (job:mastra_events:rate5m{event="idempotency.request.conflict"}) or 0 * sum by (job, env) (job:mastra_events:rate5m{event=~"idempotency[.]request[.](created|reused|conflict)"}))
      / (sum by (job, env) (job:mastra_events:rate5m{event=~"idempotency[.]request[.](created|reused|conflict)"}) > 0) > 0.01
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: {{ $value | humanizePercentage }} of idempotent requests conflict'
      description: Over 1% of requests bring a known key with another payload. Look for a client that reuses keys.
  - alert: AgentIdempotencyConflictsCritical
    expr: |-
      (sum by (job, env) (job:mastra_events:rate5m{event="idempotency.request.conflict"}) or 0 * sum by (job, env) (job:mastra_events:rate5m{event=~"idempotency[.]request[.](created|reused|conflict)"}))
      / (sum by (job, env) (job:mastra_events:rate5m{event=~"idempotency[.]request[.](created|reused|conflict)"}) > 0) > 0.03
    for: 10m
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.job }}: {{ $value | humanizePercentage }} of idempotent requests conflict'
      description: Over 3% of requests bring a known key with another payload. Look for a client that reuses keys.
  - alert: AgentIdempotencyExpiryHigh
    expr: |-
      (sum by (job, env) (sum_over_time(job:mastra_events:rate5m{event="idempotency.keys.expired"}[25m])) or 0 * sum by (job, env) (sum_over_time(job:mastra_events:rate5m{event="idempotency.request.created"}[25m])))
      / (sum by (job, env) (sum_over_time(job:mastra_events:rate5m{event="idempotency.request.created"}[25m])) > 0) > 0.2
    for: 30m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: expired idempotency keys are {{ $value | humanizePercentage }} of those created'
      description: Over 20%. A retry that comes after its key has expired runs again, so check the keys' time to live.
  - alert: AgentLabelOverflow
    expr: sum by (job, reason, label) (max_over_time(job:agent_otel_labels_rejected:rate5m{reason=~"overflow|series_limit|too_many_keys"}[15m]))
      > 0
    for: 0s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: {{ $labels.label }} is full ({{ $labels.reason }})'
      description: Totals are right, but new names are lost. Take ids out of names, or raise OTEL_AGENT_MAX_LABEL_VALUES.
  - alert: AgentTelemetryDropped
    expr: sum by (job, reason) (max_over_time(job:agent_otel_dropped:rate5m[15m])) > 0
    for: 0s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }}: telemetry was dropped ({{ $labels.reason }})'
      description: The health dashboard shows how much, and the state of each destination and buffer.
  - alert: AgentAuditWritesFailing
    expr: sum by (job, outcome) (max_over_time(job:agent_otel_audit_writes:rate5m{outcome=~"failed|dropped"}[15m])) > 0
    for: 0s
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.job }}: audit writes {{ $labels.outcome }}'
      description: The application's log has the cause. A dropped record is missing from the chain for good.
  - alert: AgentAuditHeadStale
    expr: |-
      min by (job, instance) (agent_otel_audit_head_age_seconds) > 900 and (sum by (job, instance) (
        max_over_time(mastra_agent_runs_ended_total[10m])
          unless mastra_agent_runs_ended_total offset 10m
          unless resets(mastra_agent_runs_ended_total[10m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 10m) unless target_info offset 10m)
        or increase(mastra_agent_runs_ended_total[10m])
      ) > 0 or sum by (job, instance) (
        max_over_time(mastra_workflow_runs_ended_total[10m])
          unless mastra_workflow_runs_ended_total offset 10m
          unless resets(mastra_workflow_runs_ended_total[10m]) > 0
          unless on (job, instance) (last_over_time(target_info[1d] offset 10m) unless target_info offset 10m)
        or increase(mastra_workflow_runs_ended_total[10m])
      ) > 0)
      or max by (job, instance) (agent_otel_audit_head_age_seconds > 900 and ignoring (buffer) agent_otel_buffered_bytes{buffer="audit_records"} > 0)
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.job }}: {{ $labels.instance }} has written no audit record for {{ $value | humanizeDuration }}'
      description: Runs have ended since, or records are waiting. Check the file or database of OTEL_AGENT_AUDIT.
