"""The question that the shared flags put to a table, as plots and reports take it."""

from dataclasses import asdict
from typing import Any

from mslt.cli.flags import Shared


def asked(shared: Shared, **settings: Any) -> dict[str, Any]:
    """Return the flags that were given, by their Python names, with a command's own `settings`."""
    further = asdict(shared.life_course)
    flags = asdict(shared.query) | settings
    flags |= {name: further.get(name) for name in ("decompose", "split", "simulate")}
    return {
        name: value for name, value in flags.items() if value is not None and value is not False
    }
