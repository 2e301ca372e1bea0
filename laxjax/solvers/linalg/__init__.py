"""Products and factorisations that follow the stages of a program."""
