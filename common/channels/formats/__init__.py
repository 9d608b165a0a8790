"""One module per file format. Each lists the variables of a file without loading them."""
