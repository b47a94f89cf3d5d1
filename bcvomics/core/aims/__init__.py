"""The questions other than prediction, each with its own scaling, hold-outs and score."""
