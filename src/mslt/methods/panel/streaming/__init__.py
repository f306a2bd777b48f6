"""A panel larger than memory, cut into parts on disk and reduced a part at a time."""
