"""The errors and warnings that users can catch."""

__all__ = ["DataError", "DataWarning", "FitWarning", "ModelError"]


class DataError(ValueError):
    """The data cannot be used as they are."""


class ModelError(ValueError):
    """The model's specification, or a value given for it, cannot be used."""


class FitWarning(UserWarning):
    """A result may be unreliable. The message says why, and what to do."""


class DataWarning(UserWarning):
    """Some data look wrong, or were dropped. The message names them."""
