"""Reads the spans of botocore's and the official instrumentor for Amazon Bedrock.

Bedrock's own input count leaves out the cache, and these pass it on as it is. So do Traceloop and OpenLIT.
"""

from agent_otel._dialects import genai
from agent_otel._dialects.base import Attributes, Dialect, Reading, SpanView
from agent_otel._dialects.fields import counts_in
from agent_otel._pricing.tokens import usage_from


def read(span: SpanView) -> Reading | None:
    reading = genai.read(span)
    if reading is not None and reading.kind == "model":
        refine(reading, span.attributes)
    return reading


def refine(reading: Reading, attributes: Attributes) -> None:
    if reading.usage is not None:
        reading.usage = usage_from(counts_in(attributes, genai.SPELLINGS), cache_apart=True)
    if "embed" in (reading.model or ""):  # called a text completion
        reading.embedding = True


DIALECT = Dialect(
    read, scopes=("opentelemetry.instrumentation.botocore.bedrock", "opentelemetry.instrumentation.genai.bedrock")
)
