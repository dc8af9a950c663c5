"""`trajsim check`."""

import trajsim
from trajsim.cli import streams
from trajsim.cli.settings import Request
from trajsim.errors import InputError
from trajsim.rate_files import holds_rates


def execute(request: Request) -> int:
    settings = request.settings()
    (path,) = request.files
    if holds_rates(path):
        raise InputError(f"{path} is not a trajsim run. For a table of rates, use 'trajsim rates {path}'")
    run = trajsim.load(path)
    extras = {"stages": run.stage_statistics()} if settings["stages"] else {}
    streams.show(streams.Results(run, extras), settings["json"])
    return int(run.check().status == "fail")
