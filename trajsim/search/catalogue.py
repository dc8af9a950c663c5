"""The answer of a search: schemes by rising entropy, to be picked by index or by name."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

from trajsim.errors import InputError
from trajsim.inputs.arrays import is_integer, shown
from trajsim.inputs.isolation import default_errstate
from trajsim.physics.model.system import System
from trajsim.physics.schemes.scheme import NEVER_CLICKS, Scheme
from trajsim.search.cycles import Cycle
from trajsim.tables import Table, Tabular

# At the fold where nu+ and nu- meet there is one scheme, which answers to both names.
MERGED = "nu+-"
_SPELLINGS = {"−": "-", "ν": "nu", "_": "-", " ": "", "plus": "+", "minus": "-", "-+": "+", "--": "-"}
_MOST_LISTED = 12  # names in an error message


class NoSuchSchemeError(InputError, KeyError, IndexError):
    """No scheme has this name or index."""

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would put it in quotes


def _spelled(text: str) -> str:
    name = text.lower()
    for spelling, meaning in _SPELLINGS.items():
        name = name.replace(spelling, meaning)
    return name


def could_name_a_scheme(text: str, system: System) -> bool:
    """Whether some search of this system might have a scheme of this name or index."""
    name = _spelled(text)
    if name in ("half", "nu+", "nu-", MERGED) or re.fullmatch(r"k\d+-\d+", name):
        return system.levels == 2
    return bool(re.fullmatch(r"e\d+-\d+|-?\d+", name))


@default_errstate
@dataclass(frozen=True, repr=False, eq=False)
class Schemes(Tabular, Sequence[Scheme]):
    """The answer of `find_schemes`: a sequence of `Scheme` by rising entropy, which prints as a table.

    Index it by position, or by name in any letter case: `schemes[0]`, `schemes["nu-"]`.

    Attributes:
        system: The model that was searched. `qubit` is another name for it.
        stages: The number K of states in each scheme.
        method: "fast" or "groebner".
        cyclic: Whether the search was for cycles only.
        complete: Whether it is proven that there are no more.
        timed_out: Whether the time limit cut the search short, so that the same call may answer otherwise.
        note: In words, what the list rests on.
        schemes: The schemes, as a tuple.
        precise_cycles: The ensembles of a cyclic search in high precision, for sweeps to follow.
    """

    system: System
    stages: int
    method: str
    cyclic: bool
    complete: bool
    timed_out: bool
    note: str
    schemes: tuple[Scheme, ...]
    precise_cycles: tuple[Cycle, ...] = ()

    @property
    def qubit(self) -> System:
        """The same as `system`."""
        return self.system

    @property
    def names(self) -> list[str]:
        """The name of each scheme, in order."""
        return [scheme.name for scheme in self]

    def __len__(self) -> int:
        return len(self.schemes)

    def __iter__(self) -> Iterator[Scheme]:
        return iter(self.schemes)

    def __contains__(self, item: object) -> bool:
        return self._named(item) is not None if isinstance(item, str) else item in self.schemes

    @overload
    def __getitem__(self, key: int | str) -> Scheme: ...
    @overload
    def __getitem__(self, key: slice) -> Sequence[Scheme]: ...
    def __getitem__(self, key: Any) -> Scheme | Sequence[Scheme]:
        if isinstance(key, slice):
            return self.schemes[key]
        if isinstance(key, str) and re.fullmatch(r"-?\d{1,9}", key.strip()):
            key = int(key)
        if is_integer(key) and -len(self) <= int(key) < len(self):
            return self.schemes[int(key)]
        if isinstance(key, str) and (scheme := self._named(key)):
            return scheme
        raise NoSuchSchemeError(self._missing(key))

    def _named(self, text: str) -> Scheme | None:
        name = _spelled(text)
        wanted = (name, MERGED) if name in ("nu+", "nu-") else (name,)
        return next((scheme for scheme in self if scheme.name in wanted), None)

    def _missing(self, key: object) -> str:
        model = f"{'qubit' if self.system.levels == 2 else 'system'} ({self.system.label})"
        start = f"there is no scheme {shown(key)} with {self.stages} states for this {model}"
        if not self and self.cyclic:
            return f"{start}: none {'exists' if self.complete else 'was found'}. Two states always have one"
        if not self:
            return f"{start}. {self.note.removesuffix('.')}"
        names = self.names if len(self) <= _MOST_LISTED else [*self.names[:3], "...", self.names[-1]]
        indices = "index 0" if len(self) == 1 else f"an index from 0 to {len(self) - 1}"
        return f"{start}. Choose from {', '.join(names)}, or give {indices}"

    def to_dict(self) -> dict[str, Any]:
        """The system and every scheme as JSON data, with complex numbers as [re, im]."""
        model = {"qubit": self.system.to_dict(), "states": self.stages}
        search = {name: getattr(self, name) for name in ("method", "cyclic", "complete", "timed_out", "note")}
        schemes = [scheme.to_dict() for scheme in self]
        return model | search | {"convergence_notes": self._convergence_notes, "schemes": schemes}

    @cached_property
    def _convergence_notes(self) -> list[str]:
        """Which schemes never converge, and which of those ensembles another monitor does converge to."""
        stuck = [scheme for scheme in self if not scheme.converges]
        notes = [
            f"{cause}, so it never converges: {', '.join(names)}."
            for cause, neutral in (("C = 1", True), (NEVER_CLICKS.capitalize(), False))
            if (names := [scheme.name for scheme in stuck if (scheme.C == 1) == neutral])
        ]
        for scheme in stuck if self.cyclic else ():
            with contextlib.suppress(InputError):  # states too crowded for floats have no such monitor
                general = Scheme.from_states(self.system, scheme.states)
                if general.converges:
                    notes.append(
                        f"The states of {scheme.name} have another monitor that does converge, with "
                        f"C = {general.C:.6g}. Scheme.from_states builds it."
                    )
        return notes

    def _table(self) -> Table:
        figures = ["entropy", "C", "R", "mean_rate", *["typical_rate"] * self.cyclic]
        header = ["mu_0", *figures, "stable stages"] if self.cyclic else ["detectors", *figures]
        rows = []
        for index, scheme in enumerate(self):
            cells = [f"{getattr(scheme, figure):.6g}" for figure in figures]
            if self.cyclic:
                cells = [scheme.setting_text(0), *cells, f"{scheme.stable_stages.sum()} of {self.stages}"]
            else:
                cells = [str(scheme.detectors.max()), *cells]
            rows.append([str(index), scheme.name + "*" * scheme.family, *cells])
        notes = [self.system.steady_note, self.note, *self._convergence_notes]
        if any(scheme.family for scheme in self):
            notes.append("* One member of a continuous family.")
        count = f"{len(self) or 'No'} scheme{'s' * (len(self) != 1)}{' found' * (not self.cyclic)}"
        title = f"{count} with {self.stages} states ({self.system.label})"
        return Table(title, ["index", "name", *header], rows, notes)
