"""Text in any encoding and with any line ends, to UTF-8 with newlines."""

import codecs
import re

from torchnpsem.errors import InputError
from torchnpsem.tables.options import Notify

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SAMPLE_BYTES = 65536


def as_utf8(contents: bytes, notify: Notify) -> bytes:
    plain = contents.isascii()
    encoding = "utf-8" if plain and b"\x00" not in contents[:SAMPLE_BYTES] else _encoding(contents)
    if encoding != "utf-8":
        contents = contents.decode(encoding, "replace").encode()
    contents = contents if plain else contents.replace(codecs.BOM_UTF8, b"")
    contents = contents.rstrip(b"\x00\x1a")
    if (
        b"\x00" in contents
        or len(re.findall(rb"[\x01-\x08\x0e-\x19]", contents[:SAMPLE_BYTES])) > 10
    ):
        raise InputError(
            "The file is not text, a spreadsheet, Parquet or NetCDF, or it is damaged. Export "
            "the data as CSV."
        )
    if encoding != "utf-8":
        notify(f"encoding {encoding}")
    if b"\r" in contents:
        contents = re.sub(rb"\r+\n", b"\n", contents) if b"\r\r\n" in contents else contents
        contents = contents.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return contents


def _encoding(contents: bytes) -> str:
    for mark, encoding in MARKS:
        if contents.startswith(mark):
            return encoding
    sample = contents[:SAMPLE_BYTES]
    for zeros, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and sample.count(0) < 0.6 * len(sample):
            return encoding
    try:
        contents.isascii() or contents.decode()
    except UnicodeDecodeError:
        # Western text has lone accented letters, too few for statistics to tell its code page.
        if not re.search(rb"[\x80-\xff]{3}", sample):
            return "cp1252"
        from charset_normalizer import from_bytes

        best = from_bytes(b"\n".join(re.findall(rb".*[\x80-\xff].*", sample)[:100])).best()
        return best.encoding if best else "cp1252"
    return "utf-8"
