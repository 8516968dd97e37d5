"""Bytes to lines of text, as soon as each line is complete."""

import codecs
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain

from zonoreach.data.logs.names import folded, without_unit
from zonoreach.data.logs.records import ReadOptions
from zonoreach.errors import InputError

_LONGEST_LINE = 4_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "mac-roman"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes of ASCII characters show it."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:2000:2], start[1:2000:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def _code_page(raw: bytes, wanted: Sequence[str]) -> str:
    """The code page in which most wanted names appear. Digits are the same in all of them."""

    def found(page: str) -> int:
        text = unicodedata.normalize("NFKC", raw.decode(page, "replace")).casefold()
        text = re.sub(r"[\s_]", "", text)
        return sum(folded(n) in text for name in wanted for n in (name, without_unit(name)))

    return max(_CODE_PAGES, key=found)


def line_batches(
    chunks: Iterator[bytes], source: str, options: ReadOptions, wanted: Sequence[str]
) -> Iterator[list[str]]:
    """The lines that each chunk completes, without their line ends."""
    start = b""
    while len(start) < 4 and not start.endswith(b"\n") and (chunk := next(chunks, b"")):
        start += chunk
    encoding = options.encoding or _wide_encoding(start)
    errors = "strict" if encoding else "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
    page, pending, after_return, count = None, "", False, 0
    for chunk in chain([start], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError:
            raise InputError(
                f"{source} is not valid {encoding} text. Set {options.prefix}encoding to the "
                "encoding it was saved in, or save it as UTF-8."
            ) from None
        if not count and len(_CONTROL.findall(text[:2000].rstrip("\0"))) > 2:
            raise InputError(
                f"{source} is not text, or is damaged. Save it as CSV, xlsx, MAT or npz, "
                f"or set {options.prefix}encoding."
            )
        if text:
            text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
        text = pending + text.replace("\ufeff", "").replace("\x1a", "")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        *lines, pending = text.split("\n")
        if not chunk and pending.strip("\0"):
            lines.append(pending.rstrip("\0"))
            pending = ""
        if not text.isascii() and any(map(_UNDECODED.search, lines)):
            raw = [line.encode("utf-8", "surrogateescape") for line in lines]
            page = page or _code_page(b"\n".join(raw), wanted)
            lines = [
                data.decode(page, "replace") if _UNDECODED.search(line) else line
                for line, data in zip(lines, raw, strict=True)
            ]
        count += len(lines)
        if len(pending) > _LONGEST_LINE:
            raise InputError(
                f"{source}, line {count + 1} is longer than {_LONGEST_LINE:,} characters. "
                "Save the file with one line a sample."
            )
        if lines:
            yield lines
