"""A notes board that shows what Shunter does. `make demo` serves it."""
