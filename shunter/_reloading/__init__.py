"""What the server with --reload shares with ReloadingApp, which reloads under any other server.

In front of the app, `admission` holds requests while the code is stale, with `ending_streams`,
`refresh` and `error_page`. Beside the app, `loaded_app` loads and starts it, with its `lifespan`,
and `in_place` patches or unloads it. `page_files` has a part on each side.
"""
