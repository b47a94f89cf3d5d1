"""What passes between the engine and a model: hold-outs in, scores out."""
