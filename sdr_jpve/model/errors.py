"""Errors that a user can put right. Each carries one message that names its cause."""

from collections.abc import Iterator
from contextlib import contextmanager


class JpveError(Exception):
    """Base of the errors that the command line reports with exit code 2."""


class InputError(JpveError, ValueError):
    """A file, setting or argument is missing, damaged or impossible."""


class DeviceError(JpveError):
    """A radio, socket or disk failed, or its driver is missing."""


def cannot_write(target: object, error: OSError, kind: type[JpveError]) -> JpveError:
    """An error of that kind, which names the target and the cause."""
    return kind(f"cannot write {target}: {error.strerror or error}")


@contextmanager
def writing(target: object, kind: type[JpveError] = InputError) -> Iterator[None]:
    """Turn a failure to write into one such error."""
    try:
        yield
    except OSError as error:
        raise cannot_write(target, error, kind) from None


@contextmanager
def opening(path: object) -> Iterator[None]:
    """Turn a failure to open or read a file into one `InputError` that starts with its name."""
    try:
        yield
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
