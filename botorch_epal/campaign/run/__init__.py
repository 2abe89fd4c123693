"""One run: its state, the analysis of that state, and the calls of the user's function."""
