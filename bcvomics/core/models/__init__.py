"""The models, a folder each. `table.py` lists them."""
