"""The errors that a user can mend, and so sees without a traceback."""


class InputError(ValueError):
    """A file or setting is wrong; the message says where, and what to change."""


class StorageError(RuntimeError):
    """Results cannot be written or opened."""
