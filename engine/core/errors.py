"""The one error that the engine raises for its user to mend."""


class ModelError(ValueError):
    """The data or assumptions cannot give a result; the message says what to change."""
