"""Open spans of other libraries that may turn out to describe the same call as a given one.

Each answer costs the same however many spans are open: only the oldest span of each file is looked at.
"""

from collections import OrderedDict
from collections.abc import Iterator

from agent_otel._dialects.base import Reading
from agent_otel._model import keys
from agent_otel._model.model_names import family
from agent_otel._pipeline.group import Group
from agent_otel._pipeline.nesting import plain_name
from agent_otel._pipeline.node import Node

_TOOLS = " tools"  # a drawer beside those of the sources
_UNREAD = " unread"  # a file beside those of the models
File = OrderedDict[int, Node]


class Rivals:
    def __init__(self) -> None:
        self._drawers: dict[str, dict[str | None, File]] = {}

    def add(self, node: Node) -> None:
        tool = plain_name(node.name.removeprefix("execute_tool ").removesuffix(".tool"))
        self._file(node, (node.source, _UNREAD), (_TOOLS, tool))

    def refile(self, node: Node, reading: Reading | None) -> None:
        if not node.filed_under:
            return
        self.remove(node)
        if reading is None or node.ended:
            return
        if reading.kind == "model":
            self._file(node, (node.source, None if reading.tentative else family(reading.name)))
        elif reading.kind == "tool":
            self._file(node, (_TOOLS, plain_name(reading.name)))

    def remove(self, node: Node) -> None:
        for drawer_name, file_name in node.filed_under:
            drawer = self._drawers[drawer_name]
            del drawer[file_name][id(node)]
            if not drawer[file_name]:
                del drawer[file_name]
                if not drawer:
                    del self._drawers[drawer_name]
        node.filed_under = ()

    def unread(self) -> list[Node]:
        return [node for drawer in self._drawers.values() for node in drawer.get(_UNREAD, {}).values()]

    def of(self, group: Group, started_by_ns: int) -> list[Node]:
        if not self._drawers:
            return []
        oldest = (next(iter(file.values())) for file in self._files_for(group) if file)
        return [node for node in oldest if node.start_ns <= started_by_ns]

    def _files_for(self, group: Group) -> Iterator[File | None]:
        operation = group.operation
        if operation.kind == "tool" and group.sources == {keys.SCOPE}:
            yield self._drawers.get(_TOOLS, {}).get(plain_name(operation.name))
        if operation.kind != "model":
            return
        for source in list(self._drawers):  # its own too: a reading may move a span to another source
            self._read_oldest(source)
        for source in self._drawers.keys() - group.sources - {_TOOLS}:
            drawer = self._drawers.get(source, {})
            models = group.families()
            yield from (map(drawer.get, (_UNREAD, None, *models)) if models else list(drawer.values()))

    def _read_oldest(self, source: str) -> None:
        while file := self._drawers.get(source, {}).get(_UNREAD):
            node = next(iter(file.values()))
            reading = node.read()
            # A library puts no span of its own beneath a model call.
            if reading is None and not node.has_own_children and not node.is_marked():
                return
            if reading is None and not node.is_marked():
                self._keep_as_tool_only(node)
            else:
                self.refile(node, reading)

    def _keep_as_tool_only(self, node: Node) -> None:
        places = [place for place in node.filed_under if place[0] == _TOOLS]
        self.remove(node)
        self._file(node, *places)

    def _file(self, node: Node, *places: tuple[str, str | None]) -> None:
        node.filed_under = places
        for drawer, file in places:
            self._drawers.setdefault(drawer, {}).setdefault(file, OrderedDict())[id(node)] = node
