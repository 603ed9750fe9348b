"""Base64 media is not altered, and hides no secret beside it."""

import base64
import json
import random

import pytest

from support.pasted import SECRET

HALF = base64.b64encode(random.Random(1).randbytes(600)).decode()
PICTURE = f"{HALF}AIza{SECRET}{SECRET}/AKIA{'A7' * 8}+{HALF}pwd="
URL_SAFE = PICTURE.translate(str.maketrans("+/", "-_"))
WRAPPED = "\n".join(PICTURE[at : at + 76] for at in range(0, len(PICTURE), 76))
PARTS = {
    "data URL": {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{PICTURE}"}},
    "short data URL": {"url": f"data:image/gif;base64,R0lGAIza{SECRET}{SECRET}"},
    "wrapped data URL": {"url": f"data:image/png;base64,{WRAPPED}"},
    "Anthropic": {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PICTURE}},
    "Gemini": {"inline_data": {"mime_type": "image/png", "data": URL_SAFE}},
    "conventions": {"type": "blob", "modality": "image", "content": PICTURE},
}


@pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)
def test_media_stays_and_a_secret_beside_it_goes(leaves, part):
    for encode in (json.dumps, repr, lambda value: json.dumps({"body": json.dumps(value)})):
        assert leaves(encode([part])) == encode([part])
        assert leaves(encode([part, f"ghp_{SECRET}"])) == encode([part, "[REDACTED]"])


def test_media_that_is_a_whole_attribute_stays(leaves):
    assert leaves(PICTURE) == PICTURE


@pytest.mark.parametrize(
    "form",
    ["password=@@", '{"private_key": "@@"}', "Bearer @@", "sk-@@", "eyJ@@.@@.@@", "/a-b" * 100 + f"/ghp_{SECRET}"],
)
def test_a_secret_as_long_as_media_goes(leaves, form):
    masked = leaves(form.replace("@@", SECRET * 20))
    assert SECRET not in masked
