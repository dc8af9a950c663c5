"""The errors that are the user's to fix. The command line prints them and exits with status 2."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the argument, the value and the remedy."""


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional dependency that is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, from the extra 'trajsim[{extra}]'. "
            f'Install it with: pip install ".[{extra}]" (in the trajsim checkout)'
        ) from error
