"""The one reader for tables of rates, codons, counts and densities. docs/input-files.md lists the forms."""
