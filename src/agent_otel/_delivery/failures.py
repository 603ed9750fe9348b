"""The ways in which a delivery fails. A sender raises one of these; its text is shown, so it holds no secret."""


class Failure(Exception):
    """A batch was not delivered. The subclass tells the queue what to do next."""


class Retry(Failure):
    """A passing failure: send the batch again later, and no sooner than `after_seconds` if that is given."""

    def __init__(self, cause: str, after_seconds: float | None = None) -> None:
        super().__init__(cause)
        self.after_seconds = after_seconds


class Refused(Failure):
    """A permanent failure: drop the batch. If the destination took a part of it, `count` is how many it refused."""

    def __init__(self, cause: str, count: int | None = None) -> None:
        super().__init__(cause)
        self.count = count


class NotFound(Refused):
    """The destination answered HTTP 404."""


class Unsupported(Refused):
    """The destination takes nothing of this kind."""


class TooLarge(Failure):
    """The batch is too large: split it, or drop it if it is a single item."""
