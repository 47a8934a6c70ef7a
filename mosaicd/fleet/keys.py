"""Keys as they are written down: 32 bytes in base64."""

import base64
import binascii
import os
from pathlib import Path

from mosaicd.fleet.table import ConfigError, read_text

KEY_BYTES = 32


def encode_key(key: bytes) -> str:
    return base64.b64encode(key).decode()


def decode_key(value: object) -> bytes:
    try:
        key = base64.b64decode(str(value).strip(), validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if len(key) != KEY_BYTES:
        raise ValueError("a key is 44 characters of base64, as `mosaicctl keygen` makes it")
    return key


def read_key(path: Path) -> bytes:
    written = read_text(path)
    if path.stat().st_mode & 0o006:
        raise ConfigError(f"{path} is open to every user; run: chmod 600 {path}")
    try:
        return decode_key(written)
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def write_key(path: Path, key: bytes) -> None:
    """Raises FileExistsError rather than overwrite."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(encode_key(key) + "\n")
