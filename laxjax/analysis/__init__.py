"""From a problem to its model: tracing the user's functions, and proving their structure."""
