"""The errors and the one warning that mslt raises."""


class MsltError(ValueError):
    """Input or a request that mslt refuses. The message says where, what and how to mend it."""


class WrongType(MsltError, TypeError):
    """An argument of a type that its option does not take."""


class MissingColumns(MsltError):
    """A file lacks the columns, or the parts, named in `absent`."""

    absent: tuple[str, ...] = ()


class GroupFailure(MsltError):
    """One group has no result. With `--keep-going` the message becomes its reason."""


class MsltWarning(UserWarning):
    """A result that was computed but deserves a second look. The same text is in its notes."""
