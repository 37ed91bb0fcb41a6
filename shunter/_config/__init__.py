"""What the server was told: its settings, the files that they name, the project's folders."""
