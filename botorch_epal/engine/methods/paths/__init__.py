"""`method="paths"`: the chance of the promise itself, from sample paths of the posterior."""
