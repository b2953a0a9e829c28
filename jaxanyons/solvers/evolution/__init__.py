"""Evolution in real and imaginary time."""
