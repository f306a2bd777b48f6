"""Files to clean frames and back."""
