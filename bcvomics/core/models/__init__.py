"""The models. `table.py` lists them."""
