"""Put runs that each have their own grid on a common one."""
