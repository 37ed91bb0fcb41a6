"""From the command line, or from run(), to a running server: flags, checks, finding the app."""
