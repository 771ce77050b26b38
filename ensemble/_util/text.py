"""The one place where a user's file is read, and its text decoded."""

import bz2
import codecs
import gzip
import lzma
import unicodedata
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from ensemble._util.words import size
from ensemble.errors import EnsembleWarning, InputError, MissingFile

COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_WRONG_FILE = "Check that it is the right file."
_PIECE = 1 << 24  # bytes

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_path(path: Path) -> Path:
    """`path`, with its accents composed or decomposed if the disk spells them so."""
    spellings = (Path(unicodedata.normalize(form, str(path))) for form in ("NFC", "NFD"))
    try:
        return next((candidate for candidate in (path, *spellings) if candidate.exists()), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def plain_name(path: Path) -> str:
    """The file's name without an ending that says how it is compressed."""
    return path.stem if path.suffix.lower() in COMPRESSED else path.name


def refuse_large(path: Path, most: float, remedy: str = _WRONG_FILE) -> None:
    """Also refuses a file that is not there."""
    try:
        byte_count = existing_path(path).stat().st_size
    except OSError as error:
        raise _unreadable(path, error) from None
    if byte_count > most:
        raise InputError(f"{path} has {size(byte_count)}, and the most is {size(most)}. {remedy}")


def read_bytes(path: Path, most: float, remedy: str = _WRONG_FILE) -> bytes:
    """Unpacked, if it is compressed. A file of more than `most` bytes is refused."""
    refuse_large(path, most, remedy)
    try:
        with COMPRESSED.get(path.suffix.lower(), open)(existing_path(path), "rb") as file:
            raw = _at_most(file, most)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise _unreadable(path, error) from None
    if raw is None:
        raise InputError(f"{path} holds more than {size(most)}, which is the most. {remedy}")
    return raw


def _unreadable(path: Path, error: Exception) -> InputError:
    kind = MissingFile if isinstance(error, FileNotFoundError) else InputError
    if cause := getattr(error, "strerror", None):
        return kind(f"{path} cannot be read: {cause}. Check the path.")
    return kind(f"{path} is cut short, or is not compressed as its name says. Copy it again.")


def _at_most(file: IO[bytes], most: float) -> bytes | None:
    """A pipe or a compressed file shows its size only as it is read."""
    pieces = []
    while piece := file.read(_PIECE):
        pieces.append(piece)
        if sum(map(len, pieces)) > most:
            return None
    return b"".join(pieces)


def encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    if head[1::2].count(0) > len(head) // 4 and 0 not in head[0:20:2]:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4 and 0 not in head[1:20:2]:
        return "utf-16-be"
    return "utf-8-sig"


def decode(raw: bytes) -> str:
    """Text with Unix line ends. What cannot be decoded becomes U+FFFD.

    An unknown code page does no harm in a comment. Readers refuse it in a value.
    """
    text = raw.decode(encoding_of(raw), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, most: float = 40e6) -> str:
    return decode(read_bytes(path, most))


def pass_on(caught: list[warnings.WarningMessage], path: Path) -> None:
    """What another library's reader said of a file. What it says to programmers is left out."""
    for warning in caught:
        about_code = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
        if not issubclass(warning.category, (*about_code, ImportWarning)):
            warnings.warn(f"Reading {path}: {warning.message}", EnsembleWarning, stacklevel=2)
