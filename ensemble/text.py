"""The one place where a user's text file is decoded."""

import codecs
import unicodedata
from pathlib import Path

from ensemble.errors import InputError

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
        return next((found for found in (path, *spellings) if found.exists()), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def read_bytes(path: Path) -> bytes:
    try:
        return existing_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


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


def read_text(path: Path) -> str:
    return decode(read_bytes(path))
