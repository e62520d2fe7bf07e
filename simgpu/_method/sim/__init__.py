"""Du and Zhang's procedure, a file for each step. Start at `procedure`."""
