"""Which open cases will be late, and how many will be left? `Backlog`."""
