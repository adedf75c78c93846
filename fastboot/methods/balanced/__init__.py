"""Methods whose replicates follow the columns of a Hadamard matrix."""
