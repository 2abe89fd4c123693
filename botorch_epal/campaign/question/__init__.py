"""What users pass, checked and turned into the question that a run answers."""
