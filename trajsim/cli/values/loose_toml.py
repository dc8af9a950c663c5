"""TOML in which values need no quotes, so that 1/2, nu- and [0 1; 0 0] can stand as they would in a flag.

`tomllib` reads the keys and the [tables]. Each value is cut out beforehand and comes back as the text that
was typed, so files and flags share one reading of numbers, lists and names.
"""

import json
import re
import tomllib
from itertools import pairwise
from typing import Any

from trajsim import limits
from trajsim.cli.values.tokens import CLOSING, MOST_NESTED, STRING, quoted, unquoted
from trajsim.errors import InputError
from trajsim.text_files import normalised

_LONGEST_KEY = 200  # characters. The memory that tomllib takes grows as the square of a dotted key
_MOST_KEYS = 4 * limits.OBSERVABLES  # room for all observables, and for every key of every stage
_TOO_MANY_KEYS = (
    f"there are more than {_MOST_KEYS:,} keys. A run takes at most {limits.OBSERVABLES:,} observables "
    f"and {limits.STAGES} stages"
)

_BLANK = re.compile(r"(?:[\s\u200b\ufeff]++|#[^\n]*+)*+")
_REST_OF_LINE = re.compile(".*")
_KEY = re.compile(rf"(?:{STRING}|[^=#\n])*+")
_KEY_PART = re.compile(rf"{STRING}|[^][.\s\"']+(?: +[^][.\s\"']+)*")
_MARK = re.compile(rf"(?=[\"'“„‘])(?:{STRING})|[][(){{}}#\n]")
_MARK_OR_COMMA = re.compile(rf"{STRING}|[][(){{}},]")
_SETTING = re.compile(rf"({STRING}|[^][(){{}}=\"']++)\s*=(.*)", re.DOTALL)
_UNDECODED = re.compile("[\udc80-\udcff]")


def parse_document(text: str) -> dict[str, Any]:
    """Nested tables of text. Errors name the line. Comments may hold bytes that could not be decoded."""
    starts: list[int] = []  # where each statement begins
    statements: list[str] = []  # in strict TOML, with a float that stands in for each value
    values: dict[str, str] = {}  # by their stand-ins. "Parsing" such a float gives its value back

    def refusal(start: int, reason: object) -> InputError:
        number, line = text.count("\n", 0, start) + 1, text[start:].partition("\n")[0].strip()
        return InputError(f"line {number}: cannot read {quoted(line)}: {reason}")

    position = 0
    while (position := _end_of(_BLANK, text, position)) < len(text):
        starts.append(position)
        try:
            if len(starts) > _MOST_KEYS:
                raise InputError(_TOO_MANY_KEYS)
            position = _end_of(_KEY, text, position)
            statement = _strict_key(text[starts[-1] : position])
            if text.startswith("=", position):
                stand_in = f"{len(values)}.0"
                values[stand_in], position = _value(text, position + 1)
                statement += f" = {stand_in}"
            statements.append(statement)
        except InputError as error:
            raise refusal(starts[-1], error) from None
    try:
        return tomllib.loads("\n".join([*statements, ""]), parse_float=values.__getitem__)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).partition(" (at line ")
        start = starts[int(place.partition(",")[0]) - 1 if place else -1]
        advice = "Write each setting once, as key = value"
        raise refusal(start, f"{reason[0].lower()}{reason[1:]}. {advice}") from None


def parse_table(text: str) -> list[tuple[str, str]]:
    """The keys and values of {a = 1, b = [2, 3]}, with or without braces. A value alone has the key ""."""
    pairs = []
    for item in items_of(text):
        setting = _SETTING.fullmatch(item)
        pairs.append((unquoted(setting[1].strip()), unquoted(setting[2].strip())) if setting else ("", item))
    return pairs


def items_of(text: str) -> list[str]:
    """The text between the outermost commas of a list or a table, with or without its brackets."""
    text = text.strip()
    if CLOSING.get(text[:1]) == text[-1:]:
        text = text[1:-1]
    ends, nesting = [-1], 0
    for mark in _MARK_OR_COMMA.finditer(text):
        nesting += (mark[0] in CLOSING) - (mark[0] in CLOSING.values())
        if mark[0] == "," and not nesting:
            ends.append(mark.start())
        if len(ends) > _MOST_KEYS + 1:
            raise InputError(_TOO_MANY_KEYS)
    items = [text[before + 1 : end].strip() for before, end in pairwise([*ends, len(text)])]
    return [item for item in items if item]


def _end_of(pattern: re.Pattern[str], text: str, position: int) -> int:
    found = pattern.match(text, position)
    return found.end() if found else position


def _strict_key(typed: str) -> str:
    """A key or a [header] with each part in quotes, since TOML allows few letters without them."""
    if len(typed.strip()) > _LONGEST_KEY:
        raise InputError(f"a key is longer than the limit of {_LONGEST_KEY} characters")

    def in_quotes(part: re.Match[str]) -> str:
        name = unquoted(part[0]) if re.fullmatch(STRING, part[0]) else normalised(part[0])
        return json.dumps(name, ensure_ascii=False)

    return _KEY_PART.sub(in_quotes, re.sub(r"\s", " ", _decoded(typed)))


def _value(text: str, start: int) -> tuple[str, int]:
    """The value from `start` on, without comments, and its end: that of the line where its brackets close."""
    pieces, nesting, position, kept = [], 0, start, start
    first_line = None  # the value and its end, should its brackets never close
    while True:
        mark = _MARK.search(text, position)
        found, position = (mark[0], mark.end()) if mark else ("", len(text))
        if found in ("#", "\n", ""):
            pieces.append(text[kept : position - len(found)])
            position = kept = _end_of(_REST_OF_LINE, text, position - len(found))
            first_line = first_line or (pieces[0].strip(), position)
            if nesting <= 0 or position == len(text):
                break
            position += 1
        elif len(found) > 1 and mark and text[mark.start() - 1].isalnum():
            position = mark.start() + 1  # an apostrophe in a name starts no string
        nesting += (found in CLOSING) - (found in CLOSING.values())
        if nesting > MOST_NESTED:
            raise InputError("brackets are nested too deeply, or are not closed")
    value = "".join(pieces).strip()
    if nesting > 0:
        value, position = first_line
        if value[0] in CLOSING:
            raise InputError("its brackets are not closed")
    if not value:
        raise InputError("it has no value")
    if value[0] in "\"'" and not re.match(rf"(?:{STRING})\s*(,|$)", value):
        raise InputError("its quotes are not closed, or something follows them")
    return unquoted(_decoded(value)), position


def _decoded(text: str) -> str:
    if _UNDECODED.search(text):
        raise InputError("it is not UTF-8. Save the file as UTF-8")
    return text
