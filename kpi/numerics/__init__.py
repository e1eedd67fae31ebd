"""The compiled plant, rollouts, adjoints and Riccati: arrays in and out, and no settings."""
