"""What O-CTRL is compared with: deep offline RL, an online expert and the exact optimum."""
