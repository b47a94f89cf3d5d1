"""Factor analysis: the scales of a questionnaire."""
