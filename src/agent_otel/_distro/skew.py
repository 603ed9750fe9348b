"""Finds OpenTelemetry packages whose versions do not belong together. It imports none of them, since that may fail."""

from collections.abc import Iterator
from importlib.metadata import Distribution, distributions

from agent_otel._config import extras
from agent_otel._distro.libraries import installed_version

_MAX_NAMED = 3


def version_skew() -> str | None:
    """One sentence on the requirements among them that are not met, with the remedy."""
    if not extras.has_module("packaging"):
        return None
    unmet = sorted({line for package in distributions() for line in _unmet_requirements(package)})
    if not unmet:
        return None
    named = "; ".join(unmet[:_MAX_NAMED])
    if len(unmet) > _MAX_NAMED:
        named += f"; and {len(unmet) - _MAX_NAMED} more, which `pip check` lists"
    return (
        f"the OpenTelemetry packages' versions do not match: {named}. "
        "Install them in one command with 'agent-otel[otel]', so that they are resolved together"
    )


def explained(error: Exception) -> str:
    """An error at start-up in one line, with the skew that may have caused it."""
    cause = f"{type(error).__name__}: {error}"
    if skew := version_skew():
        return f"{skew} ({cause})"
    return cause


def _unmet_requirements(package: Distribution) -> Iterator[str]:
    from packaging.requirements import InvalidRequirement, Requirement

    metadata = package.metadata
    name = (metadata.get_all("Name") or [""])[0]
    if not name.startswith(("opentelemetry", "openinference")) or installed_version(name) != package.version:
        return  # not one of them, or hidden by another copy that is earlier on the path
    for text in package.requires or ():
        try:
            needed = Requirement(text)
        except InvalidRequirement:
            continue
        if not needed.name.startswith("opentelemetry") or (needed.marker and not needed.marker.evaluate({"extra": ""})):
            continue
        found = installed_version(needed.name)
        if found is None or not needed.specifier.contains(found, prereleases=True):
            yield f"{name} {package.version} needs {needed.name}{needed.specifier}, and finds {found or 'none'}"
