"""One folder for each way to a steady state, with its public function."""
