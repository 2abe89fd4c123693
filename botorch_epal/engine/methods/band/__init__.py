"""`method="posterior"`: a simultaneous band, bounded over cells."""
