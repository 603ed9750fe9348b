"""The tokens that a model call used."""

from typing import NamedTuple


class Usage(NamedTuple):
    """`input` and `output` are totals. The other counts are parts of them, and do not overlap.

    `cached_audio` and `cached_image` are parts of `cache_read`, and `cache_write_1h` of `cache_write`. They are kept
    for their prices.
    """

    input: int = 0
    output: int = 0
    cache_read: int = 0
    cache_write: int = 0
    reasoning: int = 0
    input_audio: int = 0
    output_audio: int = 0
    input_image: int = 0
    output_image: int = 0
    cached_audio: int = 0
    cached_image: int = 0
    cache_write_1h: int = 0
    web_searches: int = 0  # requests, not tokens

    @property
    def input_text(self) -> int:
        return self.input - self.cache_read - self.cache_write - self.input_audio - self.input_image

    @property
    def output_text(self) -> int:
        return self.output - self.reasoning - self.output_audio - self.output_image

    def input_by_type(self) -> tuple[tuple[str, int], ...]:
        cached = ("cache_read", self.cache_read), ("cache_write", self.cache_write)
        return ("text", self.input_text), *cached, ("audio", self.input_audio), ("image", self.input_image)

    def output_by_type(self) -> tuple[tuple[str, int], ...]:
        media = ("audio", self.output_audio), ("image", self.output_image)
        return ("text", self.output_text), ("reasoning", self.reasoning), *media
