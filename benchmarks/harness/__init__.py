"""What the sections share: pinned processes, timing, the problems, and the page."""
