"""From bytes to text, with a word wherever the encoding is in doubt."""

import codecs
import re

from pymc_ms._messages import warn
from pymc_ms.errors import DataError, DataWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Windows' code pages for other scripts, and the old Macintosh's. Bytes do not tell them apart.
_OTHERS = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp874"),
    *("cp932", "euc_jp", "gb18030", "cp950", "cp949", "mac_roman"),
)
_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
_LETTERS = "[A-Za-zÀ-ÖØ-öø-ÿŠšŽžŒœ]+"
#: A Western word with its punctuation and units, or one symbol.
_WESTERN = re.compile(
    rf"[«“‘„¿¡°µ±–—\xa0]?\xa0?{_LETTERS}(?:[’´–—·\xa0\xad°µ]{_LETTERS})*[»”’“°²³®™…ºª–—\xa0]?"
    r"|\xa0*[^\ufffd]\xa0*"
)
#: Runs of letters that other scripts give when they are read as Western.
_GARBLED = re.compile(r"[À-ÿ]{3}|^[^\x00-\x7f\xa0]{2}$|[a-z][À-ÖØ-ÞŠŒŽ]")


def check_encoding(encoding: object) -> None:
    """Refuse a name that Python does not know."""
    try:
        if encoding is not None:
            b"a".decode(encoding, "ignore")  # type: ignore[arg-type]
    except (LookupError, TypeError):
        raise DataError(
            f"encoding={encoding!r} is not the name of an encoding, such as 'utf-8' or 'cp1251'."
        ) from None


def decode(data: bytes, encoding: str | None) -> str:
    """By a byte-order mark; else as UTF-8; else as the Western Windows code page."""
    start = data[:2000]
    known = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if known is None and start.count(0) > len(start) / 5:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if known is None and re.search(rb"\x1b\$[@B]", data) and data.isascii():
        known = "iso2022_jp"
    for name in [known] if known else ["utf-8", "cp1252"]:
        if not known and name == "cp1252" and not _is_western(data):
            break
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        if not known and name == "cp1252":
            warn_of_western(data)
        return text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a")
    raise DataError(
        f"The file is not text in {known or 'UTF-8 or a Western code page'}. Pass its encoding, "
        f"such as encoding='cp1251', or save it as UTF-8.{_readings(data, _WORD.search(data))}"
    )


def warn_of_western(data: bytes) -> None:
    """Warn if text that is read as the Western code page seems to be in another."""
    for word in _WORD.finditer(data[:2_000_000]):
        text = word[0].decode("cp1252", "replace")
        if _GARBLED.search(text) or not _WESTERN.fullmatch(text):
            warn(
                f"The file is not UTF-8, and was read as Western text, which gives {text!r}. If "
                f"that is garbled, pass the file's encoding as encoding=.{_readings(data, word)}",
                DataWarning,
            )
            return


def _readings(data: bytes, word: re.Match[bytes] | None) -> str:
    """A word under each common encoding that fits the file, for the user to recognise."""
    readings: dict[str, str] = {}
    for name in _OTHERS if word else ():
        try:
            codecs.getincrementaldecoder(name)().decode(data[:2_000_000])
        except UnicodeError:
            continue
        assert word is not None
        readings.setdefault(word[0].decode(name, "ignore")[:12], name)
    shown = ", ".join(f"{text!r} in {name}" for text, name in readings.items() if text)
    return f" One word reads {shown}." if shown else ""


def _is_western(data: bytes) -> bool:
    """Western text has few letters outside ASCII in a row. Any other script has many."""
    text = data.decode(errors="replace")
    stray = text.count("\N{REPLACEMENT CHARACTER}")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * stray:
        line = text.count("\n", 0, text.index("\N{REPLACEMENT CHARACTER}")) + 1
        raise DataError(
            f"The file is mostly UTF-8, but line {line} is not. Retype what is garbled there; or "
            "if it has another encoding, pass that as encoding=."
        )
    return re.search(rb"[\x80-\xff]{4}", data) is None
