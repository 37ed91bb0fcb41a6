"""What the workers of both servers do for the app: its import, loop, ractors and children."""
