"""The different ways in which one model's name is spelt."""

import functools
import re

_DATE = re.compile(r"[-@](20\d\d-?\d\d-?\d\d|latest)$")
BEDROCK_MAKERS = ("anthropic", "amazon", "meta", "mistral", "cohere", "ai21", "deepseek", "openai", "qwen")
_BEDROCK = re.compile(rf"(?:[a-z-]{{2,7}}\.)?(?:{'|'.join(BEDROCK_MAKERS)})\.(.+?)(?:-v\d+)?(?::\d+)?")


def is_free(name: str) -> bool:
    """Whether it names a router's free variant of a model."""
    return name.strip().lower().endswith(":free")


def is_bedrock_id(name: str) -> bool:
    return _BEDROCK.fullmatch(name.rpartition("/")[2]) is not None


@functools.lru_cache(maxsize=1024)
def spellings(name: str) -> tuple[str, ...]:
    """From the exact id to the bare one: without the route, then Bedrock's wrapping, then the date."""
    found = [name[:256].lower().strip()]
    while "/" in found[-1]:
        found.append(found[-1].partition("/")[2])
    if bedrock := _BEDROCK.fullmatch(found[-1]):
        found.append(bedrock[1])
    found += [_DATE.sub("", spelling) for spelling in found]
    return tuple(dict.fromkeys(found))


def family(name: str | None) -> str | None:
    """The shortest spelling, which all names of one model share."""
    if not name:
        return None
    return min(spellings(name), key=len)
