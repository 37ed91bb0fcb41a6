"""What the server with --reload shares with ReloadingApp, which reloads under any other server.

In front of the app, `changes` knows what has changed, and `gate` holds requests until the code has
been reloaded. Beside the app, `loaded_app` loads and starts it, and `in_place` patches or unloads
it. `page_files` has a part on each side.
"""
