"""The process and its machine: devices, memory, precision, signals and progress bars."""
