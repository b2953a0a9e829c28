"""What solvers and stored files see of operators and states, and what they return."""
