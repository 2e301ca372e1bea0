"""The steps of ADMM, and what it shares with projected gradient."""
