"""Users' CSV files and workbooks, read as columns of cells."""
