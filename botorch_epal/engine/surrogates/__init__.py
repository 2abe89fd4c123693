"""Posteriors for the search. The only code that knows BoTorch's model internals."""
