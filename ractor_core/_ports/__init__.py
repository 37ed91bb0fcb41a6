"""The queues that messages are sent to."""
