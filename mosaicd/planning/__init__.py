"""The scheduling problem and its solvers."""
