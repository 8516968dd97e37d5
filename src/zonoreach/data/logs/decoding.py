"""Bytes to lines of text, as soon as each line is complete."""

import codecs
import re
from collections.abc import Iterator, Sequence
from itertools import chain

import chardet

from zonoreach.data.logs.records import ReadOptions
from zonoreach.errors import InputError

_LONGEST_LINE = 4_000_000  # except in JSON, which may be all on one line
_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_UNICODE = ("utf-8", "utf-8-sig", *_WIDE)
_WINDOWS = ("cp1251", "cp1252", "cp1253", "cp1254", "cp932", "gb18030")
# Western units such as m³/h are often taken for these, so they count only for other alphabets.
_LOOKALIKES = ("cp1250", "cp1257", "cp949", "cp950")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def encoding_of(start: bytes, options: ReadOptions, wanted: Sequence[str]) -> str:
    """Detect the encoding from a file's `start`. Training's code page overrules a guess."""
    if options.encoding:
        return options.encoding
    # Rows of numbers are alike in all code pages, and would outweigh the few words that are not.
    # UTF-16, whose lines do not end with a byte, is judged whole.
    words = b"\n".join(line for line in start.splitlines() if not line.isascii())
    sample = start if b"\0" in start.rstrip(b"\0") else words
    western = all(name.encode("latin-1", "replace").decode("latin-1") == name for name in wanted)
    candidates = _UNICODE + _WINDOWS + (() if western else _LOOKALIKES)
    detected = chardet.detect(sample, include_encodings=candidates)["encoding"]
    encoding = codecs.lookup(detected or "utf-8").name
    if encoding in _UNICODE or options.trained_encoding in (None, *_UNICODE):
        return encoding
    return str(options.trained_encoding)


def decoded(chunks: Iterator[bytes], encoding: str, source: str, prefix: str) -> Iterator[str]:
    r"""Decode each chunk. A stray byte, as a noisy cable leaves it, is spelt like \xff."""
    pieces = codecs.iterdecode(
        chunks, encoding, "strict" if encoding in _WIDE else "backslashreplace"
    )
    try:
        first = next(pieces, "")
        if len(_CONTROL.findall(first[:2000].rstrip("\0"))) > 2:
            raise InputError(
                f"{source} is not text, or is damaged. Save it as CSV, xlsx, MAT or npz, "
                f"or set {prefix}encoding."
            )
        yield from chain([first], pieces)
    except UnicodeError:
        raise InputError(
            f"{source} is not valid {encoding} text. Set {prefix}encoding to the encoding it was "
            "saved in, or save it as UTF-8."
        ) from None


def line_batches(pieces: Iterator[str], source: str) -> Iterator[list[str]]:
    """Yield the lines that each piece of text completes, without their line ends."""
    pending = ""
    after_return = False
    for piece in pieces:
        text = piece.removeprefix("\n") if after_return else piece
        text = text.replace("\ufeff", "").replace("\x1a", "")
        after_return = piece.endswith("\r")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        *lines, unfinished = text.split("\n")
        if lines:
            yield [pending + lines[0], *lines[1:]]
            pending = ""
        pending += unfinished
        if len(pending) > _LONGEST_LINE and pending[0] not in "[{":
            raise InputError(
                f"{source} has a line of over {_LONGEST_LINE:,} characters. "
                "Save the file with one line a sample."
            )
    if last := pending.rstrip("\0"):
        yield [last]
