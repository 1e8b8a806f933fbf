"""The search for the least noisy code."""
