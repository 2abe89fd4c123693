"""The trials of a run, and how told results find their trials."""
