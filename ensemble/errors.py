"""What the package raises and warns with."""

WARNING = "Warning: "  # begins a note that a run also raises as a warning


class InputError(ValueError):
    """Bad input. The message names the cause, the value and the remedy."""


class MissingFile(InputError):
    """A store can be resumed without the files that it was made from."""


class MissingFunction(InputError):
    """A store never holds code, so a user's function must be given again."""


class UnfinishedError(RuntimeError):
    """Work is left over. What was finished is stored, and the same call resumes."""


class EnsembleWarning(UserWarning):
    """A result is less accurate than it looks. The message says by how much."""
