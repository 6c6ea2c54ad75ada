"""Errors that a user can put right. Each carries one message that names its cause."""


class JpveError(Exception):
    """Base of the errors that the command line reports with exit code 2."""


class InputError(JpveError, ValueError):
    """A file, setting or argument is missing, damaged or impossible."""


class DeviceError(JpveError):
    """A radio, socket or disk failed, or its driver is missing."""
