import json
import shlex
from dataclasses import dataclass

import pytest

from trajsim.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Terminal:
    """Runs command lines in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, line):
        status = main(shlex.split(line))
        return Outcome(status, *self.capsys.readouterr())

    def json(self, line):
        """The output of a command that succeeds, which must be strict JSON and nothing else."""
        outcome = self(f"{line} --json")
        assert outcome.status == 0, outcome
        return json.loads(outcome.out, parse_constant=pytest.fail)

    def refusal(self, line):
        """The one-line message of a command that is refused."""
        outcome = self(line)
        assert (outcome.status, outcome.out) == (2, ""), outcome
        (message,) = outcome.err.splitlines()
        assert message.startswith("trajsim: error: ")
        return message


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Terminal(capsys)
