"""Life tables by age and duration."""
