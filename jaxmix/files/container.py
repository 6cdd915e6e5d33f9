"""A file's bytes: a fixed prefix, a JSON header, raw arrays and a checksum."""

import hashlib
import json
import os
import stat
import struct
from typing import Any

VERSION = 1
MAGIC = b"\x89JAXMIX\n"
MOST_HEADER_BYTES = 2**24
MOST_PAYLOAD_BYTES = 2**32
DTYPES = {"float16": "<f2", "float32": "<f4", "float64": "<f8", "int32": "<i4", "int64": "<i8"}

_PREFIX = struct.Struct("<8sIIQ")  # magic, version, header length, payload length
_CHECKSUM_BYTES = 32
_MOST_DIGITS = 308  # so that an integer converts to a float


class FormatError(ValueError):
    """Why some bytes do not make a mixture."""


def to_text(header: dict[str, Any]) -> bytes:
    """A header as JSON."""
    return json.dumps(header, allow_nan=False).encode()


def from_text(text: bytes) -> Any:
    """The inverse of `to_text`."""
    try:
        return json.loads(text, parse_int=_integer)
    except FormatError:
        raise
    except (ValueError, RecursionError) as error:
        raise FormatError("its header is not valid JSON") from error


def pack(text: bytes, payload: bytes) -> bytes:
    """The contents of a file."""
    _check_sizes(len(text), len(payload))
    body = _PREFIX.pack(MAGIC, VERSION, len(text), len(payload)) + text + payload
    return body + hashlib.sha256(body).digest()


def read(path: str | os.PathLike[str]) -> tuple[Any, bytes]:
    """A file's header and payload. Nothing past the prefix is read until its sizes are checked."""
    if stat.S_IFMT(os.stat(path).st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
        raise FormatError("it is not a regular file")  # opening a pipe could wait for ever
    with open(path, "rb") as file:
        prefix = file.read(_PREFIX.size)
        n_header, n_payload = _sizes(prefix, os.fstat(file.fileno()).st_size)
        text, payload, checksum = map(file.read, (n_header, n_payload, _CHECKSUM_BYTES))
    digest = hashlib.sha256(prefix + text)
    digest.update(payload)
    if digest.digest() != checksum:
        raise FormatError("it is damaged, since its checksum does not match")
    return from_text(text), payload


def _integer(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise FormatError(f"it holds an integer of over {_MOST_DIGITS} digits")
    return int(digits)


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
