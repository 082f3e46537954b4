"""Works out how a text file is encoded."""

import codecs
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from trustdro.errors import DataWarning, InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp1255", "cp1256", "cp932", "gbk", "cp949", "big5"),
)
CHUNK = 1 << 20
# Western text has no run of three accented letters, no capital inside a word and no stray symbol.
NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[a-z][\xc0-\xdeŠŒŽŸ]|[^\x00-\x7f\xc0-\xff\xa0ŠšŒœŽžŸ°€£\u2013\u2014\u2018\u2019“”]"
)


def unicode_encoding(head: bytes) -> str:
    """The encoding that the start of a file shows, if the file is Unicode at all."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > min(len(head), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def detect_encoding(path: Path, declared: str | None, known: Sequence[str]) -> str:
    """Unicode if the file is valid as such, and otherwise a code page.

    ``known`` holds text from the other inputs. A code page under which the file's names appear there is
    certain; any other choice is a guess, and is reported.
    """
    with path.open("rb") as file:
        chunk = file.read(CHUNK)
        if (encoding := unicode_encoding(chunk)) != "utf-8":
            return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk)
                chunk = file.read(CHUNK)
            return "utf-8"
        except UnicodeDecodeError:
            if declared:
                return declared
    fields = sorted({field.strip() for field in re.split(rb'[,;\t\r\n"]', chunk) if not field.isascii()})[
        :300
    ]
    readings = {}
    for page in CODE_PAGES:
        try:
            readings[page] = [field.decode(page) for field in fields]
        except UnicodeDecodeError:
            continue
    matches = {
        page: sum(len(f) > 1 and any(f in text for text in known) for f in read)
        for page, read in readings.items()
    }
    if matches[best := max(matches, key=matches.__getitem__)]:
        return best
    guess = next(
        (
            page
            for page in CODE_PAGES[:3]
            if page in readings and not any(map(NOT_WESTERN.search, readings[page]))
        ),
        None,
    )
    if guess is None:
        from charset_normalizer import from_bytes

        found = from_bytes(b" ".join(fields * 5), cp_isolation=list(readings)).best()
        if found is None:
            raise InputError(
                f"{path}: the text is not UTF-8 and its code page is unclear; "
                "save it as UTF-8 or pass --encoding"
            )
        guess = found.encoding
    message = (
        f"{path} is not UTF-8; read as {guess}, which gives {fields[0].decode(guess)!r}. "
        "If that is wrong, pass --encoding"
    )
    warnings.warn(message, DataWarning, stacklevel=2)
    return guess


def peek(source: object) -> str:
    """The start of a Unicode text file, to help with another file's code page."""
    if not isinstance(source, str | Path) or not Path(source).is_file():
        return ""
    with Path(source).open("rb") as file:
        head = file.read(CHUNK)
    return head.decode(unicode_encoding(head), errors="ignore")
