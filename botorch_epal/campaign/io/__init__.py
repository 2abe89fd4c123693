"""Checkpoints, their migrations, and sheets."""
