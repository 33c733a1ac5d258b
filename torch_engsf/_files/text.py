"""Text files: from bytes to a grid of cells."""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import replace

import pandas as pd

from torch_engsf._errors import InputError
from torch_engsf._files.layout import table_from_grid
from torch_engsf._files.options import Options, setting
from torch_engsf._files.table import ENCODING_ADVICE, Table

_BYTE_ORDER_MARKS = {  # UTF-32 first, since its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_SAMPLE_LINES = 50


def read_text(content: bytes, options: Options) -> Table:
    text = unicodedata.normalize("NFC", _decode(content, options.encoding))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"the file holds NUL bytes, so it is damaged or no text. {ENCODING_ADVICE}"
        )
    options.check_cells(max(text.count("\n"), text.count("\r")), "the table")
    lines = [_tidy(line) for line in re.split(r"\r\n|\r|\n", text)]
    separator = _SEPARATORS.get(options.separator or "", options.separator) or _separator(lines)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"the separator must be one character; {setting('separator', 'tab')}.")
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    table = table_from_grid(_split(lines, separator, options), options)
    return replace(table, semicolons=separator == ";")


def _decode(content: bytes, encoding: str | None) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_utf16(content[:200])
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise InputError(f"cannot read it as {encoding} ({error}). {ENCODING_ADVICE}") from None
    # Western text has accents here and there, other code pages have whole words of high bytes.
    # What stays undecoded is refused later, and only if it is part of a name that is used.
    has_utf8 = not content.decode("utf-8", "ignore").isascii()
    is_western = not has_utf8 and not re.search(rb"[\x80-\xff]{3}", content)
    return content.decode("cp1252" if is_western else "utf-8", "replace")


def _unmarked_utf16(start: bytes) -> str | None:
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.75 * len(high_bytes):
            return encoding
    return None


def _tidy(line: str) -> str:
    """Drop code fences and Excel's separator hint; keep a comment's quotes from opening a cell."""
    if line.startswith(("```", "sep=")):
        return ""
    return line.replace('"', "") if line.startswith("# ") else line.rstrip(" ")


def _separator(lines: list[str]) -> str:
    """The first separator that most of the last lines have, since titles come at the top."""
    filled = [line for line in lines if line.strip()]
    sample = [line for line in filled if not line.lstrip().startswith("#")][-_SAMPLE_LINES:]
    sample = [line for line in sample if re.search(r"\d", line)] or filled[-_SAMPLE_LINES:]
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in sample]
    unquoted = [re.sub(r"([,;])\t+", r"\1", line) for line in unquoted]  # tabs that only align
    for separator in _SEPARATORS.values():
        if 2 * sum(separator in line for line in unquoted) >= max(len(unquoted), 1):
            return separator
    return ","


def _split(lines: list[str], separator: str, options: Options) -> pd.DataFrame:
    """Trimmed cells, with None past the end of a short row."""
    if not any(line.strip() for line in lines):
        raise InputError("the file is empty. Export the data again.")
    text = "\n".join(lines)
    width = 1 + max(line.count(separator) for line in lines)
    if any(line.count('"') % 2 for line in lines):
        width *= 2  # a quoted line break spreads one row over several lines
    options.check_cells(width * len(lines), "the table")
    try:
        grid = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            engine="python",  # the C engine pads short rows, which would hide a truncated file
        )
    except (pd.errors.ParserError, csv.Error) as error:
        row = next((i for i, line in enumerate(lines, 1) if line.count('"') % 2), None)
        place = "" if row is None else f"row {row}: "
        raise InputError(
            f"{place}cannot split the cells ({error}). Check the quotation marks, or "
            f"{setting('separator', 'CHARACTER')}."
        ) from None
    cells = [[c.strip() if isinstance(c, str) else None for c in row] for row in grid.to_numpy()]
    return pd.DataFrame(cells, dtype=object)
