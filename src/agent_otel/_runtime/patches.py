"""Replaces methods of other code, and puts them back."""

import functools
from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]


class Patches:
    """Wrappers that are removed together. One that another library has since wrapped stays, and does nothing."""

    def __init__(self) -> None:
        self._added: list[tuple[object, str, Function, Function | None]] = []  # ours, and what the owner had before
        self._is_on = True

    def add(self, owner: object, name: str, hook: Function) -> None:
        """Call `hook` in place of a class's or an object's method, with that method as its first argument."""
        original = getattr(owner, name)

        @functools.wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            if self._is_on:
                return hook(original, *args, **kwargs)
            return original(*args, **kwargs)

        self._added.append((owner, name, wrapper, vars(owner).get(name)))
        setattr(owner, name, wrapper)

    def remove_all(self) -> None:
        self._is_on = False
        for owner, name, wrapper, own in reversed(self._added):
            if vars(owner).get(name) is not wrapper:
                continue
            if own is None:
                delattr(owner, name)
            else:
                setattr(owner, name, own)
