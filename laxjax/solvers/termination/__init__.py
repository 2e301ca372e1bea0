"""When a solve ends, and what it has proved."""
