"""A run's trials in the user's spreadsheet."""
