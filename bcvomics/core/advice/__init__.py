"""What the user should know about the data and the answer."""
