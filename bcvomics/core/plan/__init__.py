"""From the user's options to the hold-outs and ranks of a run."""
