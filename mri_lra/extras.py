"""Optional dependencies, whose absence is answered with the command that installs them."""

from importlib import import_module
from types import ModuleType

from mri_lra.errors import MriLraError


class MissingExtraError(MriLraError, ImportError):
    """A feature needs a package that is not installed."""


def require(module: str, *, extra: str) -> ModuleType:
    """Import `module`, which the optional-dependency group `extra` provides."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        missing = error.name or module
        raise MissingExtraError(
            f"This needs the {extra} extra, but {missing} is not installed. "
            f'In a clone of mri-lra, run: pip install ".[{extra}]"',
            name=missing,
        ) from error
