"""The numerical methods that the models are made of."""
