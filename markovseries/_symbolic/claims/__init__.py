"""What a claim says, and the verdict on it."""
