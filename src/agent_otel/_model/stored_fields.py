"""Reads what an application's object has stored, without running its properties, `__getattr__` or metaclass."""

from collections import namedtuple
from types import GetSetDescriptorType, MemberDescriptorType
from typing import Any

mro_of = vars(type)["__mro__"].__get__
namespace_of = vars(type)["__dict__"].__get__

_TupleField = type(vars(namedtuple("Any", "field"))["field"])


def stored_fields(instance: object) -> dict[str, Any]:
    """Its `__dict__`, or an empty one."""
    for base in mro_of(type(instance)):
        if (descriptor := namespace_of(base).get("__dict__")) is not None:
            fields = stored_value(descriptor, instance)
            if type(fields) is dict:
                return fields
    return {}


def stored_value(descriptor: Any, instance: object, default: object = None) -> Any:
    """What a slot or a named tuple's field holds. `default` for any other attribute of a class."""
    kind = type(descriptor)
    if kind is not MemberDescriptorType and kind is not GetSetDescriptorType and kind is not _TupleField:
        return default
    try:
        return descriptor.__get__(instance)
    except (AttributeError, TypeError):  # an empty slot, or another class's
        return default
