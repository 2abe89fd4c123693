"""What a run calls its inputs and outputs, and the way between tables and tensors."""
