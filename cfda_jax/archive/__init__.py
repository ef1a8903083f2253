"""The format of saved models and of messages between processes."""
