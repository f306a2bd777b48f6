"""`mslt inspect`: what a file holds, and the commands that fit it."""
