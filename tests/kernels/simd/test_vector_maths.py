import math

import mpmath
import numpy as np
import pytest
import reference
from numba import njit

from trajsim.kernels.layout import WIDTH
from trajsim.kernels.loop.draws import philox, uniforms
from trajsim.kernels.simd import single_precision, vmath
from trajsim.kernels.simd.moves import load, store
from trajsim.kernels.simd.vectors import as_bits, as_real, to_double, to_single

SIZE = 100 * WIDTH * 16


@njit
def evaluate(x, out):
    for at in range(0, len(x), WIDTH):
        value = load(x, at)
        results = (
            *vmath.exp_and_expm1(value),
            vmath.log(value),
            *vmath.half_turn(value),
            vmath.inverse_sqrt(value),
        )
        for row, result in enumerate(results):
            store(out[row], at, result)


@njit
def evaluate_roughly(x, out):
    for at in range(0, len(x), WIDTH):
        value = to_single(load(x, at))
        results = (
            single_precision.exp2(value),
            single_precision.log(abs(value)),
            *single_precision.turn(value),
        )
        for row, result in enumerate(results):
            store(out[row], at, to_double(result))


@njit
def encrypt(low, high, key, out):
    first, second = philox(as_bits(load(low, 0)), as_bits(load(high, 0)), key)
    store(out[0], 0, as_real(first))
    store(out[1], 0, as_real(second))


@njit
def draw(seed, index, number, out):
    for at in range(0, len(index), WIDTH):
        first, second = uniforms(seed, load(index, at), load(number, at))
        store(out[0], at, first)
        store(out[1], at, second)


def results(x):
    out = np.empty((6, len(x)))
    evaluate(x, out)
    return dict(zip(["exp", "expm1", "log", "sin", "cos", "inverse_sqrt"], out, strict=True))


def ulps(value, exact):
    return np.max(abs(value - np.array(exact)) / np.spacing(np.abs(exact)))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.slow
def test_exp_and_expm1(rng):
    x = np.concatenate([rng.uniform(vmath.FLOOR, 700, SIZE), rng.uniform(-2, 2, SIZE)])
    x = np.concatenate([x, -(10 ** rng.uniform(-100, 2, SIZE))])
    values = results(x)
    assert ulps(values["exp"], list(map(math.exp, x))) <= 2
    assert ulps(values["expm1"], list(map(math.expm1, x))) <= 3


@pytest.mark.slow
def test_exp_stops_at_its_floor():
    values = results(np.resize([-171.0, -1e300, -math.inf], WIDTH))
    assert values["exp"] == pytest.approx(math.exp(vmath.FLOOR), rel=1e-15, abs=0)
    assert np.all(values["expm1"] == -1)


def test_log(rng):
    near_one = 1 + rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-15, -0.1, SIZE)
    x = np.concatenate([10 ** rng.uniform(-307, 308, SIZE), rng.uniform(0, 2, SIZE), near_one])
    assert ulps(results(x)["log"], list(map(math.log, x))) <= 3


def test_sine_and_cosine(rng):
    turns = rng.choice([-1, 1], 4096) * 10 ** np.append(rng.uniform(-30, 15, 2048), rng.uniform(-2, 1, 2048))
    values = results(turns)
    with mpmath.workdps(30):
        sines, cosines = ([float(f(r)) for r in turns - np.rint(turns)] for f in (mpmath.sinpi, mpmath.cospi))
    assert ulps(values["sin"], sines) <= 4
    assert abs(values["cos"] - cosines).max() <= 3 * np.spacing(1.0)  # it only ever multiplies the sine


def test_inverse_sqrt(rng):
    x = np.append(10 ** rng.uniform(-300, 300, SIZE), rng.uniform(1, 4, SIZE))
    assert ulps(results(x)["inverse_sqrt"], 1 / np.sqrt(x)) <= 2


@pytest.mark.parametrize(
    ("word", "answer"),
    [
        (0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (2**32 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_philox_known_answers(word, answer):
    both = np.uint64(word << 32 | word)
    counter, out = np.full(WIDTH, both).view(float), np.empty((2, WIDTH))
    encrypt(counter, counter, both, out)
    first, second = out.view(np.uint64)[:, -1].tolist()
    assert (*divmod(first, 2**32), *divmod(second, 2**32)) == answer
    assert reference.philox([word] * 4, [word] * 2) == answer


def test_uniforms_use_every_bit_of_seed_index_and_draw(rng):
    index, number = rng.integers(2**52, size=(2, 4 * WIDTH))
    seed, out = 0xFEDCBA9876543210, np.empty((2, len(index)))
    draw(np.uint64(seed), index.astype(float), number.astype(float), out)
    expected = [reference.uniforms(seed, *pair) for pair in zip(index.tolist(), number.tolist(), strict=True)]
    assert np.array_equal(out.T, expected)


@pytest.mark.slow
def test_single_precision_is_good_enough_for_a_guess(rng):
    x, out = rng.uniform(-30, 30, SIZE).astype(np.float32).astype(float), np.empty((4, SIZE))
    evaluate_roughly(x, out)
    assert out[0] == pytest.approx(2**x, rel=1e-5, abs=0)
    assert out[1:] == pytest.approx(
        np.array([np.log(abs(x)), np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)]), abs=2e-5
    )
