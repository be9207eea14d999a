"""The parts' mathematics as an expression: its derivatives, its bounds on a box, and its machine code."""
