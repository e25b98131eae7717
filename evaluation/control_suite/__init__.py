"""DeepMind Control, from logs of random actions."""
