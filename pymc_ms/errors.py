"""The errors and warnings that users can catch."""

__all__ = ["DataError", "DataWarning", "FitWarning", "ModelError"]


class DataError(ValueError):
    """The data cannot be used as they are."""


class ModelError(ValueError):
    """The model's specification, or a value given for it, cannot be used."""


class FitWarning(UserWarning):
    """A result is doubtful."""


class DataWarning(UserWarning):
    """Some data are doubtful, or were dropped."""
