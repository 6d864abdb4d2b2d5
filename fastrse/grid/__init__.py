"""Cases and the swing model."""
