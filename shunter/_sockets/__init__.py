"""The listening sockets of both servers, and how replies are written to their connections."""
