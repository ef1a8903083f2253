"""EM for a mixture of chains: its two steps, their acceleration, and the derivative of the fixed point."""
