"""A scripted loopback server for Gemini, Bedrock's Converse and OpenAI's chat, with a ledger of what it served.

A request that offers `get_weather` gets a call of it, until it holds `server.tool_rounds` results. With `math.inf`
there, the agent loops. In the ledger, `input` and `output` hold parts that do not overlap; on the wire each API counts
in its own way.
"""

import itertools
import json
import re
import struct
import threading
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

PIECES = ["It is ", "sunny ", "in Paris."]
TEXT = "".join(PIECES)
TOOL, ARGUMENTS = "get_weather", {"city": "Paris"}
FRESH, CACHE_READ, CACHE_WRITE, ANSWER, THINKING = 113, 3079, 541, 157, 59

TOOL_RESULT = re.compile(r'"(?:functionResponse|function_response|toolResult)"|"role": ?"tool"')
ROUTES = {
    "gemini": r".*/models/(?P<model>[^/:]+):(?:generateContent|(?P<stream>streamGenerateContent))",
    "converse": r"/model/(?P<model>.+)/converse(?P<stream>-stream)?",
    "completions": r"/v1/chat/completions",
}


def event_frame(kind, payload):
    """One message of AWS's binary event stream."""
    pairs = {b":event-type": kind.encode(), b":content-type": b"application/json", b":message-type": b"event"}
    headers = b"".join(bytes([len(key)]) + key + struct.pack(">BH", 7, len(text)) + text for key, text in pairs.items())
    body = json.dumps(payload).encode()
    prelude = struct.pack(">II", 16 + len(headers) + len(body), len(headers))
    message = prelude + struct.pack(">I", zlib.crc32(prelude)) + headers + body
    return message + struct.pack(">I", zlib.crc32(message))


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *args):
        pass

    def send(self, data, content_type="application/json", status=200):
        if not isinstance(data, bytes):
            data = json.dumps(data).encode()
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def send_events(self, events, end=""):
        self.send(("".join(f"data: {json.dumps(event)}\n\n" for event in events) + end).encode(), "text/event-stream")

    def do_POST(self):
        raw = self.rfile.read(int(self.headers.get("Content-Length") or 0)).decode()
        path = self.path.partition("?")[0]
        api = next((api for api, pattern in ROUTES.items() if re.fullmatch(pattern, path)), None)
        if api is None:
            return self.send({}, status=404)
        self.body = json.loads(raw)
        request = self.body | re.fullmatch(ROUTES[api], path).groupdict()
        self.number = next(self.server.ids)
        self.model = unquote(request["model"])
        self.streams = bool(request.get("stream"))
        is_offered = TOOL in json.dumps([self.body.get("tools"), self.body.get("toolConfig")])
        self.calls_tool = is_offered and len(TOOL_RESULT.findall(raw)) < self.server.tool_rounds
        getattr(self, f"serve_{api}")()

    def enter(self, cache_write=0, reasoning=0):
        entry = {"model": self.model, "stream": self.streams, "tool": TOOL if self.calls_tool else None}
        entry["input"] = {"text": FRESH, "cache_read": CACHE_READ, "cache_write": cache_write}
        entry["output"] = {"text": ANSWER, "reasoning": reasoning}
        self.server.ledger.append(entry)

    def serve_gemini(self):
        """The prompt holds the cache, the candidates leave out the thinking, and a stream's counts are cumulative."""
        self.enter(reasoning=THINKING)

        def chunk(part, so_far=ANSWER):
            candidate = {"content": {"role": "model", "parts": [part]}, "index": 0}
            if so_far == ANSWER:
                candidate["finishReason"] = "STOP"
            usage = {
                "promptTokenCount": FRESH + CACHE_READ,
                "cachedContentTokenCount": CACHE_READ,
                "candidatesTokenCount": so_far,
                "thoughtsTokenCount": THINKING,
                "totalTokenCount": FRESH + CACHE_READ + so_far + THINKING,
            }
            head = {"modelVersion": self.model, "responseId": f"gemini-mock{self.number}"}
            return head | {"candidates": [candidate], "usageMetadata": usage}

        whole = chunk({"functionCall": {"name": TOOL, "args": ARGUMENTS}} if self.calls_tool else {"text": TEXT})
        if not self.streams:
            self.send(whole)
        elif self.calls_tool:
            self.send_events([whole])
        else:
            self.send_events(chunk({"text": piece}, n) for piece, n in zip(PIECES, (11, 67, ANSWER), strict=True))

    def serve_converse(self):
        """The input leaves out the cache, and the total holds it."""
        self.enter(cache_write=CACHE_WRITE)
        usage = {
            "inputTokens": FRESH,
            "cacheReadInputTokens": CACHE_READ,
            "cacheWriteInputTokens": CACHE_WRITE,
            "outputTokens": ANSWER,
            "totalTokens": FRESH + CACHE_READ + CACHE_WRITE + ANSWER,
        }
        tool = {"toolUseId": f"tooluse_mock{self.number}", "name": TOOL}
        stop = {"stopReason": "tool_use" if self.calls_tool else "end_turn"}
        tail = {"usage": usage, "metrics": {"latencyMs": 11}}
        if not self.streams:
            block = {"toolUse": tool | {"input": ARGUMENTS}} if self.calls_tool else {"text": TEXT}
            return self.send({"output": {"message": {"role": "assistant", "content": [block]}}} | stop | tail)
        at = {"contentBlockIndex": 0}
        events = [("messageStart", {"role": "assistant"})]
        if self.calls_tool:
            events.append(("contentBlockStart", at | {"start": {"toolUse": tool}}))
            events.append(("contentBlockDelta", at | {"delta": {"toolUse": {"input": json.dumps(ARGUMENTS)}}}))
        else:
            events += [("contentBlockDelta", at | {"delta": {"text": piece}}) for piece in PIECES]
        events += [("contentBlockStop", at), ("messageStop", stop), ("metadata", tail)]
        self.send(b"".join(event_frame(*event) for event in events), "application/vnd.amazon.eventstream")

    def serve_completions(self):
        """Both totals hold their parts. A stream has usage only on request."""
        self.enter(reasoning=THINKING)
        usage = {
            "prompt_tokens": FRESH + CACHE_READ,
            "prompt_tokens_details": {"cached_tokens": CACHE_READ},
            "completion_tokens": ANSWER + THINKING,
            "completion_tokens_details": {"reasoning_tokens": THINKING},
            "total_tokens": FRESH + CACHE_READ + ANSWER + THINKING,
        }
        message = {"role": "assistant", "content": TEXT}
        if self.calls_tool:
            function = {"name": TOOL, "arguments": json.dumps(ARGUMENTS)}
            call = {"index": 0, "id": f"call_mock{self.number}", "type": "function", "function": function}
            message |= {"content": None, "tool_calls": [call]}
        finish = {"index": 0, "finish_reason": "tool_calls" if self.calls_tool else "stop"}
        head = {"id": f"chatcmpl-mock{self.number}", "created": 1700000000, "model": self.model}
        if not self.streams:
            return self.send(
                head | {"object": "chat.completion", "usage": usage, "choices": [finish | {"message": message}]}
            )
        head["object"] = "chat.completion.chunk"
        events = [head | {"choices": [choice]} for choice in ({"index": 0, "delta": message}, finish | {"delta": {}})]
        if (self.body.get("stream_options") or {}).get("include_usage"):
            events.append(head | {"choices": [], "usage": usage})
        self.send_events(events, end="data: [DONE]\n\n")


def start():
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.ledger, server.ids, server.tool_rounds = [], itertools.count(1), 1
    server.url = f"http://127.0.0.1:{server.server_address[1]}"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    return server


def client_variables(server):
    """Points every client at the server with a dummy key, and turns off each upload and each search for credentials."""
    return {
        "OPENAI_BASE_URL": f"{server.url}/v1",
        "OPENAI_API_BASE": f"{server.url}/v1",
        "OPENAI_API_KEY": "unused",
        "GOOGLE_GEMINI_BASE_URL": server.url,
        "GOOGLE_API_KEY": "unused",
        "GOOGLE_GENAI_USE_VERTEXAI": "false",
        "AWS_ENDPOINT_URL": server.url,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "unused",
        "AWS_SECRET_ACCESS_KEY": "unused",
        "AWS_EC2_METADATA_DISABLED": "true",
        "CREWAI_DISABLE_TELEMETRY": "true",
        "CREWAI_DISABLE_TRACKING": "true",
        "CREWAI_DISABLE_VERSION_CHECK": "true",
        "CREWAI_TRACING_ENABLED": "false",
        "ANONYMIZED_TELEMETRY": "false",
        "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    }
