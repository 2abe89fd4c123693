"""What a `ParetoResult` is made of: its figures, its caveats and its printout."""
