"""What does a path predict? Penalised linear models of a number or a class."""
