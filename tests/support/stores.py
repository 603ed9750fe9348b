"""Questions that many tests ask of a store."""

from agent_otel.store import StoreError, open_store


def calls_in(location, **filters):
    try:
        with open_store(location, read_only=True) as store:
            return sum(tool.calls for tool in store.get_tool_stats(**filters))
    except StoreError as error:
        assert "no store" in str(error) or "no data" in str(error)  # noqa: PT017
        return 0
