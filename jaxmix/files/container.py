"""A file's bytes: a fixed prefix, a JSON header, raw arrays and a checksum."""

import hashlib
import json
import os
import struct
from typing import Any

VERSION = 1
MAGIC = b"\x89JAXMIX\n"
MOST_HEADER_BYTES = 2**24
MOST_PAYLOAD_BYTES = 2**32

_PREFIX = struct.Struct("<8sIIQ")  # magic, version, header length, payload length
_CHECKSUM_BYTES = 32


class FormatError(ValueError):
    """Why some bytes do not make a mixture."""


def pack(header: dict[str, Any], payload: bytes) -> bytes:
    """The contents of a file."""
    text = json.dumps(header, allow_nan=False).encode()
    _check_sizes(len(text), len(payload))
    body = _PREFIX.pack(MAGIC, VERSION, len(text), len(payload)) + text + payload
    return body + hashlib.sha256(body).digest()


def read(path: str | os.PathLike[str]) -> tuple[Any, bytes]:
    """A file's header and payload. Nothing past the prefix is read until its sizes are checked."""
    with open(path, "rb") as file:
        prefix = file.read(_PREFIX.size)
        n_header, n_payload = _sizes(prefix, os.fstat(file.fileno()).st_size)
        text, payload, checksum = map(file.read, (n_header, n_payload, _CHECKSUM_BYTES))
    digest = hashlib.sha256(prefix + text)
    digest.update(payload)
    if digest.digest() != checksum:
        raise FormatError("it is damaged, since its checksum does not match")
    try:
        return json.loads(text), payload
    except (ValueError, RecursionError) as error:
        raise FormatError("its header is not valid JSON") from error


def _sizes(prefix: bytes, n_file: int) -> tuple[int, int]:
    if not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise FormatError("it is not a jaxmix file")
    if len(prefix) < _PREFIX.size:
        raise FormatError(f"it is truncated, with only {n_file} bytes")
    _, version, n_header, n_payload = _PREFIX.unpack(prefix)
    if version > VERSION:
        raise FormatError(
            f"its format, version {version}, is newer than this release's, version {VERSION}: "
            "upgrade jaxmix"
        )
    _check_sizes(n_header, n_payload)
    declared = _PREFIX.size + n_header + n_payload + _CHECKSUM_BYTES
    if n_file != declared:
        fault = "truncated" if n_file < declared else "damaged"
        raise FormatError(f"it is {fault}, with {n_file} bytes where it declares {declared}")
    return n_header, n_payload


def _check_sizes(n_header: int, n_payload: int) -> None:
    if n_header > MOST_HEADER_BYTES:
        raise FormatError(f"a header of {n_header} bytes is over the limit of {MOST_HEADER_BYTES}")
    if n_payload > MOST_PAYLOAD_BYTES:
        raise FormatError(f"arrays of {n_payload} bytes are over the limit of {MOST_PAYLOAD_BYTES}")
