"""What every node is made of: its shell, parameters, inputs, diagnostics and TF."""
