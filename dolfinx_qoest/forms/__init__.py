"""The smoothers in users' own scripts."""
