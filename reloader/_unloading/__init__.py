"""The import graph, what cannot be imported twice, and so what to drop."""
