"""For servers, which decide for themselves when to reload and how."""
