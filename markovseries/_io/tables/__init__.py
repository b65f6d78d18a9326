"""The one reader for rate lists, codon tables and tables of alpha. docs/input-files.md lists the forms."""
