"""Makes and loads the Ed25519 keys that sign a chain, as PEM files."""

import base64
import os
from collections.abc import Callable
from typing import Any

from agent_otel._audit.records import AuditError, Sign, Stored
from agent_otel._config import extras
from agent_otel._config.documents import read_text


def _library() -> tuple[Any, Any]:
    if not extras.is_installed("signing"):
        raise AuditError(extras.advice("signing", "signing"))
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric import ed25519

    return serialization, ed25519


def generate(path: str) -> str:
    """Write a new private key to `path` and its public key beside it. Returns the public key's path."""
    serialization, ed25519 = _library()
    key = ed25519.Ed25519PrivateKey.generate()
    pem = serialization.Encoding.PEM
    public_path = f"{path}.pub"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    public = key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
    if existing := next(filter(os.path.lexists, (path, public_path)), None):
        raise AuditError(f"{existing} exists already, and is left as it is")
    try:
        os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        for name, content, mode in ((path, private, 0o600), (public_path, public, 0o644)):
            with open(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
    except OSError as error:
        raise AuditError(f"cannot write {path}: {error.strerror}") from None
    return public_path


def _load(path: str, which: str, load: Callable[[bytes], Any], expected: type) -> Any:
    try:
        text = read_text(path)
    except ValueError as error:
        raise AuditError(f"the {which} key {path}: {error}") from None
    try:
        key = load(text.encode())
    except Exception:  # the library's message may quote the key
        key = None
    if not isinstance(key, expected):
        raise AuditError(f"{path} is no {which} Ed25519 key in unencrypted PEM; `agent-otel audit keygen` makes one")
    return key


def signer(path: str) -> Sign:
    serialization, ed25519 = _library()
    key = _load(path, "private", lambda pem: serialization.load_pem_private_key(pem, None), ed25519.Ed25519PrivateKey)
    sign: Sign = key.sign
    return sign


def checker(paths: list[str]) -> Callable[[Stored], bool]:
    """A function that says whether one of these public keys signed a record."""
    serialization, ed25519 = _library()
    from cryptography.exceptions import InvalidSignature

    keys = [_load(path, "public", serialization.load_pem_public_key, ed25519.Ed25519PublicKey) for path in paths]

    def is_signed(record: Stored) -> bool:
        for key in keys:
            try:
                key.verify(base64.b64decode(record.signature or "", validate=True), record.header.encode())
            except (InvalidSignature, ValueError):
                continue
            return True
        return False

    return is_signed
