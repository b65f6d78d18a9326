"""Tables in and out, figures, the PRISM export, and models by name."""
