"""Reading and editing experiment files."""
