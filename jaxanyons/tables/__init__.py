"""Building, on the host, the tables that the kernels read. Nothing here knows a term by name."""
