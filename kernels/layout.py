"""The arrays that kernels exchange with their callers. This module needs NumPy only."""

from typing import NamedTuple

import numpy as np

WIDTH = 16  # lanes in a vector: wider than a register, so that two chains of instructions overlap
CHANNELS = 256  # of one stage, at most
GROUPS = 32  # independent subsamples that a tally keeps apart, for errors of derived quantities

# A lane table is a flat float64 array of tiles. A tile holds WIDTH trajectories, row by row, so that
# table[tile + ROW] starts a vector. A complex number takes two rows. Integers are held as floats.
STATE = 0 * WIDTH  # four rows for the state just after the last event, in a form that the dynamics chooses
LOG = 4 * WIDTH  # ln of its infidelity, which never underflows
TIME = 5 * WIDTH  # of that event; infinite if it never happens
STAGE = 6 * WIDTH
CLICKS = 7 * WIDTH  # detected events so far
DRAWS = 8 * WIDTH  # all events so far, which numbers the random draws
INDEX = 9 * WIDTH  # the trajectory's number
WAIT = 10 * WIDTH  # the time since the event before
CHANNEL = 11 * WIDTH  # a timeout is the channel after the Machine's last
LOG_BEFORE = 12 * WIDTH
# If positive, the uniform number that the next wait takes. Under splitting, a lane whose wait has outlasted
# the next time has no use for one, and keeps here ln of the proposal's survival up to that time.
PRESET = 13 * WIDTH
CLOCK = 14 * WIDTH  # of a parked lane: the TIME or the CLICKS of its newest event
# Under splitting (see `importance`):
LOG_WEIGHT = 15 * WIDTH
PROPOSAL_SHARE = 16 * WIDTH  # the probability that the lane's next event comes from the proposal
PREVIOUS_DEADLINE = 17 * WIDTH  # of a parked lane, before its newest event: see DEADLINE
# The other rows are scratch. Names that share a row belong to different phases of the loop, and
# tests/kernels/test_shared_rows.py shows that none overwrites another. While a wait is solved:
MINUS_LOG_ETA = 18 * WIDTH  # -ln(η), or 0 if no event will come
CHANNEL_UNIFORM = 19 * WIDTH  # the uniform number that chooses the channel
SET_WAIT = 20 * WIDTH  # the wait and the channel if they are prescribed, or else -1
SET_CHANNEL = 21 * WIDTH
OWN = 22 * WIDTH  # seven rows for the dynamics
# After the event:
CLICKED, TIME_START, LOG_START = CHANNEL_UNIFORM, OWN, OWN + WIDTH
LOG_LIKELIHOOD = OWN + 2 * WIDTH  # under splitting: ln of the event's true density, or of the survival
# At a point, under splitting:
CONTRIBUTION = MINUS_LOG_ETA  # weight × infidelity, over the largest of the population
WEIGHT = CHANNEL_UNIFORM  # the weight, likewise
AHEAD = OWN + WIDTH  # weight × what the state will add to later means, likewise
COPIES = OWN  # the expected number of copies
# In a stage with a timer. Time alone would not do: at t = 1e12 it cannot resolve a delay.
TIMER = 29 * WIDTH  # what was left of it at the last event
DEADLINE = 30 * WIDTH  # the time at which it runs out
ROWS = 31  # odd, which spreads one row of many tiles over all cache sets
TILE = ROWS * WIDTH

# A table of parked lanes has the same tiles. Each holds two slots of packed states (see `simd.moves`).
PACKED = WIDTH // 2
NEWEST = 0
PREVIOUS = PACKED * WIDTH  # on the time clock: the event before the newest

STAGE_TYPE = np.dtype(
    [
        ("first", "i8"),  # the stage's channels are first, ..., last, and then comes its timeout
        ("last", "i8"),
        ("duration", "f8"),  # of its timer, or infinity
        ("sets_timer", "?"),  # some event leads to a stage with a timer
    ],
    align=True,
)

CHANNEL_TYPE = np.dtype(
    [
        ("number", "f8"),  # in the Machine. Channels that a stage lacks are left out here
        ("next", "f8"),
        ("clicks", "f8"),  # 1 if the event is detected, else 0
        ("timer", "f8"),  # the duration of the timer that the event starts, or -1 if the timer runs on
    ],
    align=True,
)

# One of the kets that trajectories start in.
START_TYPE = np.dtype(
    [
        ("log", "f8"),  # its log infidelity
        ("below", "f8"),  # the probability of the kets before it
        ("split_below", "f8"),  # what takes the place of that under splitting,
        ("split_log", "f8"),  # and the log weight that makes up for it
    ],
    align=True,
)

# The proposal of a stage: a wait from one of a few exponential laws, and independently a channel.
PROPOSAL_RATES = 8
PROPOSAL_TYPE = np.dtype(
    [
        ("rates", "f8", (PROPOSAL_RATES,)),  # from the slowest up, all equally likely
        ("log_slowest", "f8"),
        ("most_hazard", "f8"),  # the highest rate of events that any state has under the true law
        ("channel_shares", "f8", (CHANNELS,)),
        ("rate_count", "i8"),
        ("channel_count", "i8"),
    ],
    align=True,
)

# A system that depends on time is constant within each slice of it, and each slice has its own stages.
SLICE_TYPE = np.dtype(
    [
        ("tick", "f8"),  # the time at which it ends
        ("longest", "f8"),  # a wait that is sure to outlast it
        ("quiet", "f8"),  # the least survival that any state has after such a wait
        ("offset", "i8"),  # its first stage
    ],
    align=True,
)

JOB_TYPE = np.dtype(
    [
        ("proposal_share", "f8"),  # of the first event after a resampling,
        ("proposal_decay", "f8"),  # and its factor from each event to the next
        ("stage", "i8"),
        ("seed", "u8"),
        ("first", "i8"),  # the job covers `count` trajectories from number `first` on,
        ("count", "i8"),
        ("block", "i8"),  # in blocks that advance together; under splitting a block is a population
        ("end", "f8"),  # the last time of interest, or the end of the present slice
        ("longest", "f8"),  # this and the next as in SLICE_TYPE. Without slices they are infinity and 0
        ("offset", "i8"),
        ("own_stages", "i8"),  # of one slice, or all of them
        ("leeway", "f8"),  # an event up to this factor after a reporting time counts as having happened
        ("horizon", "f8"),  # that limit for the next point, or infinity on the jump clock; the kernel sets it
        ("least_rate", "f8"),  # of the proposal up to the next point; the kernel sets it too
        ("point", "i8"),  # the number of the next point; the kernel sets it too
        ("logged", "i8"),  # output: the events that were offered to the event log
        ("uniform", "?"),  # start in a Haar-random state
        ("timed", "?"),  # the points are times, not numbers of clicks
        ("lockstep", "?"),  # each point is one event of every lane, and all lanes share their stage
        ("paired", "?"),  # every event is a click of the one channel, so a draw serves two events
        ("closed", "?"),  # every channel is triangular
        ("timers", "?"),  # some stage has one
        ("sliced", "?"),  # the system depends on time
        ("splitting", "?"),
        ("sifts", "?"),  # for lanes that are sure to have no event before the next stop: see `loop.quiet`
        ("weighted_times", "?"),  # under splitting, sum weight × time as the other clock
    ],
    align=True,
)

# Columns of the scaled sums, one row a point. With v = weight × infidelity = exp(SHIFT)·s:
SHIFT = 0
SQUARES = 1  # Σ s², of plain trajectories only
SCALED = 2  # Σ s, in GROUPS columns
SCALED_COLUMNS = SCALED + GROUPS
NO_SHIFT = -1e300  # the shift of sums that are all zero

# Columns of the unscaled sums, one row a point. Each quantity has its sum of squares, then GROUPS sums.
LOGS = 0  # ln(infidelity)
OTHER_CLOCK = 1 + GROUPS  # the time on the jump clock, the clicks on the time clock
SPREAD = 2 * (1 + GROUPS)  # one column: Σ over populations of the relative variance of their mean
STEERING_SPREAD = SPREAD + 1  # likewise of what their copies go by
UNSCALED_COLUMNS = STEERING_SPREAD + 1

# Rows of the sums over events, for each stage.
WAITS, WAIT_SUM, WAIT_SQUARES, WAITS_LOWERING, DETECTED, CLICKS_LOWERING, DWELL = range(7)
EVENT_ROWS = 7

# In `replay` and in ladders, a number that might underflow is value × 2**(UNIT_BITS·scale).
UNIT_BITS = 256
TAYLOR_REACH = 1 / 16  # the most ‖A‖t of a Taylor series,
TAYLOR_TERMS = 9  # whose first missing term is then below 1e-18

NOBODY = 2**32 - 1  # ends a queue of lanes


class MachineTables(NamedTuple):
    """The tables of a Machine. Only `dynamics` differs between a qubit and a system of more levels."""

    stages: np.ndarray
    channels: np.ndarray
    proposals: np.ndarray
    starts: np.ndarray
    slices: np.ndarray  # in order of time, or no rows
    look_ahead: np.ndarray  # the `operators` of `sampling.tables.proposal.LookAhead`, or no rows
    least_shares: np.ndarray  # likewise
    dynamics: tuple


class Queues(NamedTuple):
    """For each stage, a linked list of the lanes that wait for their turn in it (see `loop.advance`)."""

    heads: np.ndarray
    links: np.ndarray
    turns: np.ndarray  # a ring of the stages whose queues are not empty,
    ends: np.ndarray  # and where it begins and ends


class EventLog(NamedTuple):
    """Where the kernel writes the records of N trajectories, with room for E events.

    Attributes:
        frames: (S, D, D), which turn the kets of each stage into the laboratory basis.
        events_each: If every trajectory has this many events, each is written straight to its row.
            If 0, they follow one another in the order of simulation.
        initial_kets: (N, D).
        kets: (E, D), after the event.
        numbers: (4, E): the time, the wait, and ln of the infidelity before and after.
        labels: (2, E): the channel, and the stage after the event, counted within its slice.
        owners: (2, E), unless `events_each` says so: the trajectory, and the event's draw in it, from 1.
    """

    frames: np.ndarray
    events_each: int
    initial_kets: np.ndarray
    kets: np.ndarray
    numbers: np.ndarray
    labels: np.ndarray
    owners: np.ndarray


def new_event_log(frames: np.ndarray, trajectories: int, events: int, events_each: int = 0) -> EventLog:
    """The kets and numbers share one array, so that it is large enough to get large pages of memory."""
    levels = frames.shape[-1]
    kets, numbers = np.split(np.empty((2 * levels + 4, events)), [2 * levels])
    return EventLog(
        frames=np.array(frames, complex, order="C"),
        events_each=events_each,
        initial_kets=np.empty((trajectories, levels), complex),
        kets=kets.reshape(events, 2 * levels).view(complex),
        numbers=numbers,
        labels=np.empty((2, events), np.int16),
        owners=np.empty((2, 0 if events_each else events), np.int64),
    )


class Work(NamedTuple):
    """The memory of one call of the kernel."""

    lanes: np.ndarray
    spare: np.ndarray
    parked: np.ndarray
    everyone: np.ndarray  # the place, tile + lane, of each lane
    picked: np.ndarray  # a list of places
    pending: np.ndarray  # a list of tiles
    queues: Queues
    kets: np.ndarray  # for a dynamics whose states do not fit the STATE rows
    present: np.ndarray  # likewise, for the states at a point
    scratch: np.ndarray  # likewise
    stop: np.ndarray  # another thread sets stop[0] to end the call


def _on_cache_line(size: int) -> np.ndarray:
    raw = np.zeros(size + 8)
    return raw[-raw.ctypes.data % 64 // 8 :][:size]


def allocate(
    lanes: int, stages: int, stop: np.ndarray, kets: int = 0, present: int = 0, scratch: int = 0
) -> Work:
    """For a block of this many trajectories, with `kets` and `present` numbers each, and one `scratch`."""
    tiles = -(-lanes // WIDTH)
    first, second, third = _on_cache_line(3 * tiles * TILE).reshape(3, -1)
    everyone = (np.arange(tiles)[:, None] * TILE + np.arange(WIDTH)).astype(np.uint32).ravel()
    picked, pending = np.zeros((2, (tiles + 2) * WIDTH), np.uint32)
    queues = Queues(
        heads=np.full(stages, NOBODY, np.uint32),
        links=np.zeros(tiles * TILE, np.uint32),
        turns=np.zeros(2 ** stages.bit_length(), np.uint32),
        ends=np.zeros(2, np.uint64),
    )
    own = (
        _on_cache_line(kets * tiles * WIDTH),
        _on_cache_line(present * tiles * WIDTH),
        _on_cache_line(scratch),
    )
    return Work(first, second, third, everyone, picked, pending, queues, *own, stop)
