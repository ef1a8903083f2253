"""How do the paths differ? The optimal encoding, the MFPCA and their bootstrap."""
