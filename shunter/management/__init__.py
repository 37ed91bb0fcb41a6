"""Where Django looks when INSTALLED_APPS names "shunter"."""
