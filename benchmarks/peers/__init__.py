"""The outside solvers that laxjax is measured against, each set up once and updated per state."""
