"""Dominance, the phases and the two methods: tensors in, tensors out. Larger is better here."""
