"""The user's own values: the question, the trials, their files, and workers."""
