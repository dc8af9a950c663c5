"""A command's settings: flags first, then the run file, then the defaults."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from trajsim.cli import streams
from trajsim.cli.options import Option
from trajsim.cli.run_file import read_run_file
from trajsim.errors import InputError


@dataclass(frozen=True)
class Request:
    """What a command was given."""

    options: list[Option]
    files: list[str]
    flags: Mapping[str, list[str]]

    def settings(self, filed: Mapping[str, Any] | None = None) -> "Settings":
        """`filed` holds the values of the run file, if there is one."""
        flagged = [option for option in self.options if option.name in self.flags]
        displaced = {name for option in flagged for name in (option.name, *option.displaces)}
        filed = {name: typed for name, typed in (filed or {}).items() if name not in displaced}
        given = {option.name: _from_flag(option, self.flags[option.name]) for option in flagged}
        defaults = {}
        for option in self.options:
            defaults[option.name] = None if option.default is None else option.read(option.default)
            if option.name in filed:
                given[option.name] = _read(option, filed.pop(option.name), f"{self.files[0]}: {option.name}")
        settings = Settings(given, defaults)
        if filed:
            settings.note(f"this command does not use these keys of {self.files[0]}: {', '.join(filed)}")
        return settings

    def run_file(self) -> dict[str, Any]:
        return read_run_file(self.files[0]) if self.files else {}


@dataclass(frozen=True)
class Settings:
    given: dict[str, Any]
    defaults: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.given.get(name, self.defaults[name])

    def pick(self, *names: str) -> dict[str, Any]:
        return {name: self[name] for name in names}

    def among(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of the named settings that were given."""
        return {name: self.given[name] for name in names if name in self.given}

    def note(self, message: str) -> None:
        if not self.given.get("quiet"):
            streams.tell(message)


def _from_flag(option: Option, typed: list[str]) -> Any:
    *earlier, value = (_read(option, text, option.flag) for text in typed)
    for before in reversed(earlier if option.adds_up else []):
        value = before | value if isinstance(value, dict) else before + value
    return value


def _read(option: Option, typed: Any, source: str) -> Any:
    try:
        return option.read(typed)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
