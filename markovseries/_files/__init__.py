"""Reading and writing text and tables."""
