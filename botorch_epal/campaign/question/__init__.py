"""What the user stated, and its one way into tensors."""
