"""Reads a CSV file as spreadsheets save it, and records the line and column of each value."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from msc.config.cells import normalise
from msc.config.errors import ConfigError, suggest

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50
_REMARKS = re.compile("(note|comment|remark|description)s?")
_KEY = re.compile(r"\d+(-\d+)?")
Record = tuple[int, list[str]]


@dataclass(frozen=True)
class Field:
    text: str
    place: str


@dataclass(frozen=True)
class Line:
    place: str
    fields: dict[str, Field]
    """The field of every known column, by key. Empty fields are included."""


def _header_key(header: str) -> str:
    return re.sub(r"[\W_]", "", normalise(header))


def _column_letters(column: int) -> str:
    return (_column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _records(text: str, delimiter: str, path: Path) -> Iterator[Record]:
    """Yield each row that is not empty, with the number of the line that it starts in."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for record in reader:
            if any(values := [value.strip() for value in record]):
                yield line, values
            line = reader.line_num + 1
    except csv.Error as error:
        raise ConfigError(path, f"line {line}: {error}; check its quotation marks") from None


def _find_header(text: str, keys: Mapping[str, str], path: Path) -> tuple[str, int]:
    """Return the delimiter and the line number that give the most known headers."""
    best = 0, ",", 0
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            for record in islice(filter(any, reader), _TITLE_ROWS):
                known = len({keys.get(_header_key(value)) for value in record} - {None})
                if known > best[0]:
                    best = known, delimiter, reader.line_num - "".join(record).count("\n")
    if not best[0]:
        names = ", ".join(dict.fromkeys(keys.values()))
        raise ConfigError(
            path, f"the file has no header row; add one that names columns from {names}"
        )
    return best[1:]


def read(
    text: str, path: Path, headers: Mapping[str, Collection[str]], ignored: Collection[str]
) -> list[Line]:
    """Return the rows below the header. `headers` gives the alternative headers of each key.

    A value in an unknown column is an error, unless that column is in `ignored`.
    """
    keys = {_header_key(name): key for key, others in headers.items() for name in (key, *others)}
    delimiter, first = _find_header(text, keys, path)
    records = list(_records(text, delimiter, path))
    titles = [record for record in records if record[0] < first]
    (_, header), *body = records[len(titles) :]
    skipped = set(map(_header_key, ignored))
    columns: dict[str, int] = {}
    unused, errors = set(), []

    def place(line: int, column: int) -> str:
        name = header[column][:40] if column < len(header) else ""
        return f"line {line}, column {_column_letters(column)}{name and f' ({name})'}"

    for column, name in enumerate(map(_header_key, header)):
        if name in skipped or _REMARKS.fullmatch(name):
            unused.add(column)
        elif name in keys:
            if (other := columns.setdefault(keys[name], column)) != column:
                reason = f"column {_column_letters(other)} has the same meaning; remove one"
                errors.append(f"{place(first, column)}: {reason}")
        elif name:
            hint = f"rename it, or list it under ignore in [csv]; {suggest(name, headers)}"
            errors.append(f"{place(first, column)}: this column is unknown: {hint}")
    if errors:
        raise ConfigError(path, *errors)
    for line, values in titles:
        # Sorting a sheet can move rows above their header.
        known = [values[c] for key in headers if (c := columns.get(key, len(values))) < len(values)]
        if sum(map(bool, known)) >= min(2, len(columns)) and re.fullmatch(_KEY, known[0]):
            errors.append(
                f"line {line}: this looks like data; move it below the header in line {first}"
            )
    lines, taken = [], unused | set(columns.values())
    for line, values in body:
        values += [""] * (len(header) - len(values))
        errors += [
            f"{place(line, column)}: {value[:40]!r} is under no header; add one, or remove it"
            for column, value in enumerate(values)
            if value and column not in taken
        ][:1]
        fields = {k: Field(values[c], f"{path}: {place(line, c)}") for k, c in columns.items()}
        if values != header and any(field.text for field in fields.values()):
            lines.append(Line(f"{path}: line {line}", fields))
    if errors:
        raise ConfigError(path, *errors)
    return lines
