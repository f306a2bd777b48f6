"""`LifeTable`'s methods that draw, print and store it."""

from mslt.api.base import TableBase


class OutputMethods(TableBase):
    pass
