"""The methods and what they share: tensors in, tensors out. Larger is better here."""
