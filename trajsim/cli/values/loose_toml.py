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

# A [header], or a key with its equals sign, after any blank lines and comments.
_STATEMENT = re.compile(
    rf"(?:[\s\u200b\ufeff]++|#[^\n]*+)*+(?=.)(?P<key>(?:{STRING}|[^=#\n])*+)(?P<equals>=?)"
)
_KEY_PART = re.compile(rf"{STRING}|[^][.\s\"']+(?: +[^][.\s\"']+)*")
# A string, a bracket, or the end of a line with its comment. An apostrophe in a name starts no string.
_MARK = re.compile(rf"(?=[\"'“„‘])(?<![^\W_])(?:{STRING})|[][(){{}}]|(?P<line_end>#.*|(?=\n|\Z))")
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
    while found := _STATEMENT.match(text, position):
        starts.append(found.start("key"))
        try:
            if len(starts) > _MOST_KEYS:
                raise InputError(_TOO_MANY_KEYS)
            statement, position = _strict_key(found["key"]), found.end()
            if found["equals"]:
                stand_in = f"{len(values)}.0"
                values[stand_in], position = _value(text, position)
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
    lines, ends, nesting = [], [start], 0
    for mark in _MARK.finditer(text, start):
        nesting += (mark[0] in CLOSING) - (mark[0] in CLOSING.values())
        if nesting > MOST_NESTED:
            raise InputError("brackets are nested too deeply, or are not closed")
        if mark.lastgroup == "line_end":
            lines.append(text[ends[-1] : mark.start()])
            ends.append(mark.end())
            if nesting <= 0:
                break
    value, position = "".join(lines).strip(), ends[-1]
    if nesting > 0:  # a bracket that never closes may be part of a path, which ends with its line
        value, position = lines[0].strip(), ends[1]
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
