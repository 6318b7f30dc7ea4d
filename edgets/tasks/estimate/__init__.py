"""Training for `estimate`: a soft sensor for a continuous process."""
