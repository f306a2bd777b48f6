"""Life tables from dated event histories."""
