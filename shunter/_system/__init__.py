"""Small things that both servers ask of the operating system and of asyncio."""
