"""`LifeTable`'s methods that explain a table or make a new one from it."""

from mslt.api.base import TableBase


class LifeCourseMethods(TableBase):
    pass
