"""Calling the user's function, here or on workers."""
