from importlib.metadata import version

import pytest

from support.processes import uv


@pytest.fixture(scope="session")
def instrumentors(tmp_path_factory):
    """A value of PYTHONPATH that adds them. If they were installed, every other test's program would load them."""
    folder = tmp_path_factory.mktemp("instrumentors")
    packages = ["util-http", *(f"instrumentation-{name}" for name in ("asgi", "fastapi", "requests", "celery"))]
    pinned = [f"opentelemetry-{package}=={version('opentelemetry-instrumentation')}" for package in packages]
    uv("pip", "install", "--no-deps", "--target", folder, "asgiref", *pinned)
    return folder
