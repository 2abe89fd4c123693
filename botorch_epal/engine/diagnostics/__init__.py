"""What a model says of its inputs, and how well it predicts."""
