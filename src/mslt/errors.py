"""The one error and the one warning that mslt raises."""

import warnings


class MsltError(ValueError):
    """Input or a request that mslt refuses. The message says where, what and how to mend it."""


class MsltWarning(UserWarning):
    """A result that was computed but deserves a second look. The same text is in its notes."""


def warn(message: str) -> str:
    """Raise `message` as a warning and return it as a note, so that both always agree."""
    warnings.warn(message, MsltWarning, stacklevel=2)
    return f"Warning: {message}"
