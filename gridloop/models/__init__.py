"""What an operator knows: equations, parameters and their Jacobians."""
