"""How threads and tasks wait, and how another ractor interrupts them."""
