"""The default models: their priors and their fitting."""
