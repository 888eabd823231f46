"""Generated inputs and a command line for each demo."""
