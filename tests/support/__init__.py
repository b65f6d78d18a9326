"""What tests of several parts share. Import it as in `from support.references import distance`."""
