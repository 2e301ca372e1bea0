"""What given controls really cost and miss."""
