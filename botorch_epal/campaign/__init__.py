"""The user's own values: names, options, the record of trials, checkpoints and workers."""
