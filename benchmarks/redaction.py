"""Whether redaction takes linear time, on text that is made to be awkward for it.

python benchmarks/redaction.py
"""

import json
import time

from agent_otel._redaction.redactor import Redactor

SIZES = (100_000, 1_000_000)
UNITS = {
    "prose": "The order was sent on Tuesday. ",
    "one unbroken word": "a",
    "base64": "QUJDRGVmZ2g0NTY3",
    "keys with no value": "password",
    "assignments": "token=abc123 ",
    "open quotes": 'secret="',
    "backslashes": "\\",
    "URLs with no host": "://",
    "key prefixes": "sk-",
    "JWT openings": "eyJhbGci.",
    "PEM openings": "-----BEGIN PRIVATE KEY-----",
    "open brackets": '{"a":[',
    "unclosed brackets": "secret={'a ",
    "unclosed quotes": "secret='a secret=\\\"b ",
    "triple quotes": 'token="""a ',
    "a hint, repeated": "pwd",
    "YAML blocks": "token: |\n ",
    "YAML lists": "token:\n - ",
    "XML openings": "<secret><![CDATA[",
    "names with no value": "name: token\n",
    "data URL openings": ";base64,",
    "JSON in JSON": json.dumps({"body": json.dumps({"api_key": "x", "n": 1})}),
}


def millis(text: str) -> float:
    redactor = Redactor()
    began = time.process_time()
    redactor.text(f"token=a1 {text}")  # with a secret, so that the rules run on all of it
    return (time.process_time() - began) * 1000


if __name__ == "__main__":
    print(f"{'':22}{'100 kB, ms':>12}{'1 MB, ms':>10}{'ratio':>7}")
    for name, unit in UNITS.items():
        small, large = (min(millis(unit * (size // len(unit))) for _ in range(3)) for size in SIZES)
        print(f"{name:22}{small:12.1f}{large:10.0f}{large / small:7.1f}")
