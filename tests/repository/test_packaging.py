"""The examples, and the package as a user installs it."""

import shutil
import subprocess
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement

from support.examples import EXAMPLE, check_example
from support.processes import ROOT, new_environment


def test_the_example_of_own_providers(programs):
    assert "mastra.model.input.tokens" in programs.run(ROOT / "examples" / "own_providers.py", instrument=False).stdout


def test_the_wheel_has_the_dashboards_templates_and_static_files(wheel):
    source = ROOT / "src"
    needed = {path.relative_to(source).as_posix() for path in source.glob("agent_otel/_dashboard/[st]*/*")}
    with zipfile.ZipFile(wheel) as archive:
        assert {"agent_otel/_dashboard/static/dashboard.css", *needed} <= set(archive.namelist())


@pytest.fixture
def git_url(tmp_path):
    repository = tmp_path / "repository"
    shutil.copytree(ROOT / "src", repository / "src")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-mx"],
    ):
        subprocess.run(["git", *command], cwd=repository, check=True, capture_output=True)
    return f"git+{repository.as_uri()}"


@pytest.mark.parametrize("source", ["wheel", "git_url"])
def test_the_example_runs_from_an_install_outside_the_checkout(request, tmp_path, receiver, source):
    location = request.getfixturevalue(source)
    programs = new_environment(tmp_path, f"agent-otel[otel] @ {location.as_uri() if source == 'wheel' else location}")
    shutil.copy(EXAMPLE, tmp_path)
    check_example(programs, receiver, tmp_path / EXAMPLE.name)


def test_a_decorated_function_keeps_its_signature_for_type_checkers(programs):
    (programs.folder / "user.py").write_text(
        "import agent_otel as ao\n"
        "@ao.tool\n"
        "def search(query: str) -> list[str]: return []\n"
        "@ao.agent('a', audit='full')\n"
        "async def answer(question: str) -> str: return ''\n"
        "search(1)\n"
        "text: int = search('tea')\n"
        "answer(2).close()\n"
        "with ao.model('m') as call, ao.session('s'), ao.start_span('s') as span:\n"
        "    call.usage(input='many')\n"
        "    span.set_attribute('k', 1)\n"
    )
    report = programs.call([programs.bin / "mypy", "--strict", "user.py"], check=False).stdout
    assert [line.split(":")[1] for line in report.splitlines() if ": error:" in line] == ["6", "7", "8", "10"]


@pytest.mark.parametrize(
    ("platform", "machine", "implementation", "is_wanted"),
    [
        ("linux", "x86_64", "CPython", True),
        ("darwin", "arm64", "CPython", True),
        ("linux", "s390x", "CPython", False),
        ("win32", "ARM64", "CPython", False),
        ("linux", "x86_64", "PyPy", False),
    ],
)
def test_the_scanner_is_asked_for_only_where_it_has_a_wheel(platform, machine, implementation, is_wanted):
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["otel"]
    (marker,) = [it.marker for it in map(Requirement, extra) if it.name == "hyperscan"]
    where = {"sys_platform": platform, "platform_machine": machine, "platform_python_implementation": implementation}
    assert marker.evaluate(where) == is_wanted
