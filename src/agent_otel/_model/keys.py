"""Names that we write on spans and read back."""

SCOPE = "agent_otel"
LOG_SCOPE = "agent_otel.json_log"

KIND = "agent_otel.kind"
NAME = "agent_otel.name"
STATUS = "agent_otel.status"
REFUSAL_REASON = "agent_otel.refusal.reason"
READS = "agent_otel.step.reads"
WRITES = "agent_otel.step.writes"

SESSION_ID = "session.id"
TEAM = "agent_otel.team"
PROJECT = "agent_otel.project"
PROFILE = "agent_otel.profile"
LABEL_PREFIX = "agent_otel.label."
METADATA_PREFIX = "agent_otel.metadata."
CORRELATION_ID = "correlation_id"
AUDIT_ID = "agent_otel.audit.id"
TURN_ID = "agent_otel.turn.id"

RUN_PREFIX = "agent_otel.run."
LIMIT = "agent_otel.limit"
KEPT_ABOVE = "agent_otel.kept_above"

# No attribute of a span, but a field of its ended copy: a function from its attributes to those that it lacks.
MISSING_ATTRIBUTES = "_agent_otel_missing_attributes"
LOGGED_MESSAGES = "_agent_otel_messages"  # on a span's object too: the log records that hold its messages

SAMPLE_RATE = "SampleRate"
TRACE_INCOMPLETE = "agent_otel.trace.incomplete"
TRUNCATED = "agent_otel.truncated"

DECISION_EVENT = "agent_otel.decision"
REFUSAL_EVENT = "agent_otel.refusal"
SCORE_EVENT = "agent_otel.score"
FEEDBACK_EVENT = "agent_otel.feedback"

OPERATION = "gen_ai.operation.name"
PROVIDER = "gen_ai.provider.name"
REQUEST_MODEL = "gen_ai.request.model"
RESPONSE_MODEL = "gen_ai.response.model"
RESPONSE_ID = "gen_ai.response.id"
CONVERSATION_ID = "gen_ai.conversation.id"
AGENT_NAME = "gen_ai.agent.name"
TOOL_NAME = "gen_ai.tool.name"
WORKFLOW_NAME = "gen_ai.workflow.name"
USER_ID = "user.id"
EVALUATION_EVENT = "gen_ai.evaluation.result"
EXPLANATION = "gen_ai.evaluation.explanation"  # a comment goes under it too, and so counts as content
COST = "gen_ai.usage.cost"
FIRST_CHUNK = "gen_ai.response.time_to_first_chunk"  # in seconds
ERROR_TYPE = "error.type"
UNKNOWN_ERROR_TYPE = "_OTHER"  # its value, by the conventions, for an error that has no type

# By the field of `Usage` that each fills.
USAGE = {
    "input": "gen_ai.usage.input_tokens",
    "output": "gen_ai.usage.output_tokens",
    "cache_read": "gen_ai.usage.cache_read.input_tokens",
    "cache_write": "gen_ai.usage.cache_write.input_tokens",
    "reasoning": "gen_ai.usage.reasoning.output_tokens",
    "input_audio": "gen_ai.usage.audio.input_tokens",
    "output_audio": "gen_ai.usage.audio.output_tokens",
    "input_image": "gen_ai.usage.image.input_tokens",
    "output_image": "gen_ai.usage.image.output_tokens",
    "cached_audio": "gen_ai.usage.audio.cache_read.input_tokens",
    "cached_image": "gen_ai.usage.image.cache_read.input_tokens",
}
