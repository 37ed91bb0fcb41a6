"""Shunter with other libraries. Each module needs the library that it is named for."""
