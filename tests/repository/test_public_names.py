"""What has been released stays."""

from pathlib import Path

import agent_otel

from support.surface import listed, surface


def test_no_public_name_has_gone_or_changed():
    assert sorted(listed() - set(surface())) == [], "edit the list only for a change that breaks no caller"


def test_nothing_is_public_by_accident():
    assert sorted(set(surface()) - listed()) == [], "if these are meant, run `python -m support.surface` in tests/"
    modules = {path.stem for path in Path(agent_otel.__file__).parent.iterdir() if not path.name.startswith("_")}
    assert modules == {"audit", "py", "sdk", "store", "testing"}
