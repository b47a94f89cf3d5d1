"""The three questions, each with its own scaling, hold-outs and score."""
