"""Running encoder, noise and decoder in Aer."""
