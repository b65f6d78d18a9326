"""The two series engines and the two checks. No engine imports another."""
