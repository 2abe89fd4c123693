"""Models, spaces, methods, policies and the verdict: tensors in, tensors out, on one device."""
