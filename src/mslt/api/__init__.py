"""`LifeTable` as users meet it: thin methods over `results`, `io` and `report`."""
