"""The series and estimates that users hold, and their tables and files."""
