"""The machine: threads, memory and compiled code."""
