"""A run: its options, observations, pending designs and saved form."""
