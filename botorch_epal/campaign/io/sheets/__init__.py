"""Tables in files: their bytes, their cells by type, and their rows as trials."""
