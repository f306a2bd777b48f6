"""`.mslt` files. docs/saved-results.md defines the format, which later versions must all read."""
