"""Numbers, lists and states, as people type them."""

import cmath
import contextlib
import json
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from trajsim import InputError, limits
from trajsim.cli.options import RUN
from trajsim.cli.values import readers as read
from trajsim.cli.values.grammar import number, parse
from trajsim.cli.values.loose_toml import parse_document

seeded = settings(derandomize=True, deadline=None, max_examples=200)

LOWERING = [
    "[0 1; 0 0]",
    "[0,1;0,0]",
    "[0, 1; 0, 0];",
    "[0 1\n 0 0]",
    "0 1; 0 0",
    "array([[0, 1], [0, 0]])",
    "np.array([[0.+0.j, 1.+0.j],\n       [0.+0.j, 0.+0.j]], dtype=complex64)",
    "[[0. 1.] [0. 0.]]",
    "[[0. 1.]\n [0. 0.]]",
    "{{0,1},{0,0}}",
    "((0,1),(0,0))",
]


@pytest.mark.parametrize(
    ("reader", "typed", "value"),
    [
        *((read.whole, text, 10**6) for text in ("1e6", "1E+6", "1_000_000", "1,000,000", "10^6", "10**6")),
        *((read.whole, text, 2**64 - 1) for text in ("18446744073709551615", "2^64-1", "0xffffffffffffffff")),
        (read.whole, "1.8446744073709551615e19", 2**64 - 1),
        (read.whole, "007", 7),
        *((read.real, text, -0.5) for text in ("-1/2", "−0.5", "–.5", "-5e−1", "－０.５", " - 1 / 2 ")),
        (read.real, "−0.5".encode().decode("ascii", "surrogateescape"), -0.5),
        (read.real, "pi/8", math.pi / 8),
        (read.real, "sqrt(sqrt(5)-2)/2", math.sqrt(math.sqrt(5) - 2) / 2),
        *((number, text, 0.5j) for text in ("0.5i", "0.5j", "0.5I", "i/2", "5e-1i", "0.5 i", "0.5*i")),
        (number, "0.3 − 0.4i", 0.3 - 0.4j),
        (number, "(1+2j)", 1 + 2j),
        (read.seconds, "1/2", 0.5),
        (read.seconds, "90 s", 90),
        (read.seconds, "15min", 900),
        (read.seconds, "1.5h", 5400),
        (read.whole_or_all, "All", "all"),
        (read.switch, "False", False),
        (read.times, "0:12:25", np.linspace(0, 12, 25).tolist()),
        (read.times, "0,1,5/2", [0, 1, 2.5]),
        (read.times, "[0,5]", [0, 5]),
        (read.times, "0.1,0.2", [0.1, 0.2]),
        (read.oscillators, "0.5i", 0.5j),
        (read.oscillators, "[np.float64(0.5), np.complex128(-0.5+1j), np.int64(2)]", [0.5, -0.5 + 1j, 2]),
        (read.oscillators, "1/2, −1/2", [0.5, -0.5]),
        (read.array, "[[0, -i], [i, 0]]", [[0, -1j], [1j, 0]]),
        (read.array, "[0,1],[1,0]", [[0, 1], [1, 0]]),
        (read.state, "−X", "-x"),
        (read.state, "0,1", [0, 1]),
        (read.state, "(i, 1)", [1j, 1]),
        (read.states, "[1, 0], [0, 1]", [[1, 0], [0, 1]]),
        (read.states, "1, i", [[1, 1j]]),
        (read.states, "+x -x |2> level 1", ["+x", "-x", "|2>", "level 1"]),
        (read.states, "[1 1]/sqrt(4) [0; 1]", [[0.5, 0.5], [0, 1]]),
        (read.states, "Excited,[0, 1, 0],-y", ["excited", [0, 1, 0], "-y"]),
        (read.whole, "1 000 000", 10**6),
        (read.whole, "2^64 -1", 2**64 - 1),
        (read.real, "cos(pi/8)", math.cos(math.pi / 8)),
        *((read.real, text, 2 * math.pi * 5e6) for text in ("2pi*5e6", "2π·5e6", "2 Pi*5*^6")),
        *((read.real, text, 1 / math.sqrt(2)) for text in ("1/√2", "1/Sqrt[2]", "1/np.sqrt(2)")),
        (read.real, "sqrt(1-0.75)", 0.5),
        (read.oscillators, "[0.5 i -0.5 i]", [0.5j, -0.5j]),
        (read.real, "-2^2", -4),
        (read.real, "2^3^2", 512),
        (read.real, "90 %", 0.9),
        (number, "(1+i)(1-i)", 2),
        *(
            (number, text, cmath.exp(0.25j * math.pi))
            for text in ("Exp[I Pi/4]", "exp(1im*pi/4)", "exp(2πi/8)")
        ),
        *(
            (read.oscillators, text, [0.5, -0.5])
            for text in ("[1/2 -1/2]", "1/2 -1/2", "[0.5; -0.5]", "[ 0.5 -0.5]")
        ),
        *(
            (read.oscillators, text, [0.5j, -0.5j])
            for text in ("[ 0.+0.5j -0.-0.5j]", "[0.5i -0.5i]", "i/2 -i/2")
        ),
        (read.oscillators, "[0.0000 + 0.5000i   0.2500 - 0.5000i]", [0.5j, 0.25 - 0.5j]),
        (read.oscillators, "[0.3 -0.4j]", [0.3, -0.4j]),
        *((read.oscillators, text, 0.3 - 0.4j) for text in ("0.3 -0.4i", "[0.3 - 0.4i]", "[(0.3 -0.4i)]")),
        (read.oscillators, "[0.3 -0.4i, 0.5 i]", [0.3 - 0.4j, 0.5j]),
        (read.oscillators, "1,2", [1, 2]),
        (read.oscillators, "[1 2; 3 4; 5 6]", [[1, 2], [3, 4], [5, 6]]),
        *(
            (read.times, text, [0, 10])
            for text in ("0,10", "0 10", "(0, 10)", "linspace(0, 10, 2)", "[0:10:2]")
        ),
        (read.times, "[1,10,100, 1000]", [1, 10, 100, 1000]),
        (read.times, "[0,10, 20]", [0, 10, 20]),
        (read.times, "[0 1\n 2 3]", [0, 1, 2, 3]),
        (read.times, "0 pi/2 pi", [0, math.pi / 2, math.pi]),
        (read.by_detector, "90%", 0.9),
        (read.by_detector, "0.9,0.8", [0.9, 0.8]),
        (read.efficiencies, "0.9,0.8", [0.9, 0.8]),
        (read.efficiencies, "[1 0.9; 0.8 0.7]", [[1, 0.9], [0.8, 0.7]]),
        (read.sweep, "90%,95%", [0.9, 0.95]),
        *((read.array, text, [[0, 1], [0, 0]]) for text in LOWERING),
        (read.array, "[[-0,1],[1,0]]", [[0, 1], [1, 0]]),
        (read.array, "[[0,1, 0], [1,0,0], [0,0,1]]", [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        (read.array, "[0 1; 0 0], sqrt(0.25)*[0 0; 1 0]", [[[0, 1], [0, 0]], [[0, 0], [0.5, 0]]]),
        (read.array, "2[0 1; 1 0] - diag(0, 3)", [[0, 2], [2, -3]]),
        (read.array, "{{0, -0.5 I}, {I/2, 0}}", [[0, -0.5j], [0.5j, 0]]),
        (read.array, "[]", []),
        *((read.state, text, [2**-0.5] * 2) for text in ("[1, 1]*2^-0.5", '2^-.5 * ["1", "1"]')),
        (read.state, "[1, 1]/sqrt(2)", [1 / math.sqrt(2)] * 2),
        *((read.state, text, [1, -1j]) for text in ("1 -i", "[1 -1i]", "[1; -i]")),
        (read.state, "Level 2", "level 2"),
        (read.names, '["half", "nu plus"]', ["half", "nu plus"]),
        (read.names, "half nu + k3-0 -1", ["half", "nu +", "k3-0", "-1"]),
        (read.observables, "σ=sx", {"σ": "sx"}),
        (read.observables, '["sx", "P1,2"]', {"sx": "sx", "p1,2": "p1,2"}),
        (read.observables, 'sx sy, "P1,2" = [0 1; 0 0]', {"sx": "sx", "sy": "sy", "P1,2": [[0, 1], [0, 0]]}),
        (read.observables, "SX,sz", {"sx": "sx", "sz": "sz"}),
        (read.observables, "N = [[0, 0], [0, 1]], x = SX", {"N": [[0, 0], [0, 1]], "x": "sx"}),
    ],
)
def test_reads(reader, typed, value):
    assert reader(typed) == value


@pytest.mark.parametrize(
    ("reader", "typed", "cause"),
    [
        *((read.real, text, "decimal comma") for text in ("0,1", "-0,5", "1,5e-3")),
        *(
            (read.times, text, "decimal comma")
            for text in ("0,5 1,5", "0:0,5:3", "0,5:1:3", "0,1;0,2", "[0,05]")
        ),
        *(
            (read.oscillators, text, "decimal comma")
            for text in ("-0,5i", "0,5,-0,5", "[0,5, -0,5]", "0,5;-0,5", "[0,5, 1,5]")
        ),
        (read.array, "[[0, 0,5], [0,5, 0]]", "decimal comma"),
        (read.whole, "1,000", "comma"),
        (read.whole, "100.000", "thousands"),
        (read.whole, "2.5", "whole number"),
        (read.real, "2i", "real number"),
        *((number, text, "finite") for text in ("nan", "-inf", "1e999", "1/0", "9^9^9", "1e999999999")),
        *((number, text, "not a number") for text in ("", "10⁶", "1 2", "e", "1e", "1.2.3", "log(0)")),
        *(
            (number, text, "two things")
            for text in ("0.1-0.2", "1/2i", "1/-2i", "1/2pi", "1/2(1+i)", "2^2pi")
        ),
        *((read.oscillators, text, "two things") for text in ("(1/2 -1/2)", "[1 -1, 2]", '["1/2 -1/2"]')),
        *((reader, "0,001", "decimal comma") for reader in (read.by_detector, read.efficiencies)),
        (read.by_detector, "0,9", "decimal comma"),
        (read.efficiencies, "0,9;0,8", "decimal comma"),
        (read.whole, "100%", "whole number"),
        (read.array, "[1 2]*[3 4]", "multiplied or divided by a number"),
        (read.array, "[1 2] + 1", "same shape"),
        (read.array, "[1 2 ... 9]", "brackets"),
        (read.array, "[1, x]", "'x' is not a number"),
        *((read.array, text, "depend on time") for text in ("[0 cos(t); cos(t) 0]", "diag(0, 2*t)")),
        (read.times, "[0 1; 2 3]", "a list of numbers"),
        (read.sweep, "0.01:0.2:100001", "limit of 2,001"),
        (read.observables, "[0 1; 0 0]", "a name"),
        (read.observables, "a=sx, a=sy", "twice"),
        (read.times, "0:12", "start:stop:count"),
        (read.times, "0:12:0.5", "not a step"),
        (read.times, "0:12:1", "not a step"),
        (read.times, "0:1:1e12", "100,001"),
        (read.times, "-1e308:1e308:3", "finite"),
        (read.array, "[[0, 1], [1, 0]", "brackets"),
        (read.array, "[" * 5000, "nested too deeply"),
        (read.path, "runs\test.h5", "single quotes"),
    ],
)
def test_refuses_with_the_cause(reader, typed, cause):
    with pytest.raises(InputError, match=cause):
        reader(typed)


@seeded
@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_a_printed_number_comes_back_exactly(value):
    assert complex(number(repr(value))) == value
    assert read.real(repr(value.real)) == value.real


@pytest.mark.slow
@settings(seeded, max_examples=60)
@given(
    arrays(
        st.sampled_from([float, complex]),
        array_shapes(max_dims=3, min_side=2, max_side=5),
        elements=st.integers(-(10**6), 10**6).map(lambda n: n / 64),
    ),
    st.sampled_from([1, 1j, 0.5 - 2j, 2**30]),
)
def test_what_numpy_prints_comes_back(entries, factor):
    array = entries * factor
    with np.printoptions(floatmode="unique"):
        prints = [str(array), repr(array), str(array.tolist())]
    for printed in prints:
        np.testing.assert_array_equal(read.array(printed), array, printed)


@pytest.mark.slow
@pytest.mark.parametrize("separator", [",", " ", ";", "\n"])
def test_the_longest_list_is_read_and_a_longer_one_is_not(separator):
    with pytest.raises(InputError, match="limit of 100,001"):
        read.times(separator.join(["1"] * 2_000_000))
    if separator == ",":
        assert read.times(str(list(range(limits.POINTS)))) == list(range(limits.POINTS))


_PIECES = [
    *"0159.,:;-+*/^()[]{}=\"'#_ \n\\eijx−",
    "pi",
    "sqrt(",
    "exp(",
    "1e308",
    "nan",
    "all",
    "diag(",
    "%",
    "√",
    "\udce9",
]


@pytest.mark.slow
@seeded
@given(st.lists(st.sampled_from(_PIECES), max_size=12).map("".join))
def test_any_text_is_read_or_refused(text):
    readers = {option.read for group in RUN.values() for option in group} | {
        read.efficiencies,
        parse_document,
    }
    for reader in readers:
        for typed in (text, f"a = {text}") if reader is parse_document else (text, [text], {"a": text}):
            with contextlib.suppress(InputError):
                assert reader(typed) is not None


def _toml(value):
    if isinstance(value, list):
        return "[ # a, [comment\n" + ",\n".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


@pytest.mark.slow
@seeded
@given(
    st.recursive(st.integers() | st.text("a1 #=,[]{}'\"\\\n"), st.lists, max_leaves=6),
    st.text("a1 #=,[].'\"\\σ"),
)
def test_strict_toml_keeps_its_meaning(value, key):
    document = f"first = {_toml(value)}  # it's\n[table]\nsecond.{_toml(key)} = '''a\n'b'''\n"
    found = parse_document(document)
    if not isinstance(value, str):
        found["first"] = parse(found["first"])
    assert found == tomllib.loads(document)


def test_spaces_around_an_operator_are_no_sign_of_a_decimal_comma():
    assert read.times("[1,2 ^ 3]") == [1, 8]
    assert read.oscillators("[[2,1 / 2], [0,1 + 2]]") == [[2, 0.5], [0, 3]]
