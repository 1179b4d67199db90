"""Messages, options, parallel tasks and memory limits."""
