"""One thin module for each kind of node: it reads the inputs, calls the science and writes the outputs."""
