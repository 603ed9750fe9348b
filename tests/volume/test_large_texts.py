"""Redaction of large texts."""

import pytest

SECRET = "Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7Zq7"


@pytest.mark.parametrize(
    "unit",
    [
        "a",
        "token",
        "password=",
        'secret":"',
        "secret={",
        "://",
        "://a:",
        "eyJ-",
        "sk-",
        "bearer ",
        "cookie=a&",
        "--token ",
        "\\",
        'cookie:="',
        "-----BEGIN PRIVATE KEY-----",
    ],
)
def test_a_megabyte_of_unbroken_text_comes_through(leaves, unit):
    # Quadratic time would take hours here. The benchmarks have the figures.
    assert SECRET not in leaves("token " + unit * (1_000_000 // len(unit)) + f" ghp_{SECRET}")
