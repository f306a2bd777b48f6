"""A file larger than memory: its people are dealt into parts, each read by the ordinary rules."""
