"""The integrals of whole paths, their moments, and the components that follow."""
