"""Holding a run's records against the slow reference, and random models to do it for."""

import functools
import math
from unittest import mock

import numpy as np
import reference
from hypothesis import Phase, settings
from reference import distance

import trajsim as ts
from trajsim.physics.exact.propagators import NoPrediction

TOLERANCE = 1e-9
# A seed has no simpler form, so a failing one is reported as it is.
seeded = functools.partial(settings, derandomize=True, deadline=None, phases=[Phase.generate])


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_ket(rng, levels):
    return reference.unit(gaussian(rng, levels))


def random_system(rng, levels, channels=2):
    h, *operators = gaussian(rng, channels + 1, levels, levels) / math.sqrt(2 * levels)
    return ts.System(h + h.conj().T, operators)


def random_monitor(rng, system, lags=False):
    """One to four stages, with interferometers, branching, drives, kicks, targets and timers.

    With `lags` no click leads back to its own stage, since delay or dead time would then need a second timer.
    """
    levels, channels, count = system.levels, len(system.operators), rng.integers(2 if lags else 1, 5)

    def sometimes(value):
        return value if rng.random() < 0.5 else None

    def stage(number):
        detectors, drive = channels + (lags or rng.integers(2)), gaussian(rng, levels, levels) / 4
        duration = sometimes(rng.uniform(0.05, 2))
        return ts.Stage(
            mu=gaussian(rng, detectors) / 3,
            mixing=np.linalg.qr(gaussian(rng, detectors, channels))[0],
            on_click=(number + rng.integers(int(lags), count, detectors)) % count,
            drive=sometimes(drive + drive.conj().T),
            kick=sometimes(np.linalg.qr(gaussian(rng, detectors, levels, levels))[0]),
            duration=duration,
            on_timeout=duration and int(rng.integers(count)),
            target=random_ket(rng, levels),
        )

    return ts.Monitor.from_stages(system, [stage(number) for number in range(count)])


def without_predictions():
    """Records need none, and with timers they take seconds."""
    refusal = mock.Mock(side_effect=NoPrediction("not wanted"))
    return mock.patch.multiple("trajsim.physics.exact.prediction", in_time=refusal, by_click=refusal)


def compare(monitor, ket, stage=0, imperfections=None, trajectories=6, seed=5, exp=reference.expm, **clock):
    """Every event of a few trajectories. The reference shares nothing with the kernel but the model.

    `clock` is `cycles` or `times`. Returns the names of all the events.
    """
    options = {"stage": stage, "trajectories": trajectories, "seed": seed, "imperfections": imperfections}
    with without_predictions():
        run = ts.simulate(monitor, ket, keep="all", **options, **clock)
    assert len(run.records) == trajectories
    span = {"end": clock["times"][-1]} if "times" in clock else {"clicks": clock["cycles"] * monitor.stages}
    seen = []
    for index, kept in enumerate(run.records):
        start = kept.initial_state if isinstance(ket, str) else ket
        events = reference.trajectory(monitor, imperfections, start, stage, seed, index, exp=exp, **span)
        assert len(kept.wait) == len(events)
        if not events:
            continue
        waits, names, detected, after, befores, states = map(np.array, zip(*events, strict=True))
        np.testing.assert_allclose(kept.wait, waits, rtol=TOLERANCE)
        np.testing.assert_allclose(kept.time, np.cumsum(waits), rtol=TOLERANCE)
        assert all(
            kept.channel_names[n].startswith(name) for n, name in zip(kept.channel, names, strict=True)
        )
        assert np.array_equal(kept.detected, detected)
        assert np.array_equal(kept.stage, after)
        assert distance(kept.state, states).max() < TOLERANCE
        if monitor.targets is not None:
            before = distance(befores, monitor.targets[np.append(stage, after[:-1])])
            np.testing.assert_allclose(np.sqrt(kept.infidelity_before), before, atol=TOLERANCE, rtol=0)
            missed = distance(states, monitor.targets[after])
            np.testing.assert_allclose(np.sqrt(kept.infidelity_after), missed, atol=TOLERANCE, rtol=0)
        seen += list(names)
    assert seen, "no trajectory had an event"
    return seen
