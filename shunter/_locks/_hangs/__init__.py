"""Reads waits on ordinary locks, pools and queues, and their holders, out of live frames.

From the bottom: slots, bytecode and peeking read frames and objects; holds, waits and sqlite_files
know the libraries; naming finds the words; ages keeps time; survey puts the graph together.
Nothing here runs the application's code, and the other threads keep running meanwhile.
"""
