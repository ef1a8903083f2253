"""What is known of individuals besides their paths: formulas and their design matrices, and who is independent."""
