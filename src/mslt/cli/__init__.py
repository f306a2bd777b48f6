"""Flags to library calls. Nothing here imports pandas until a command runs."""
