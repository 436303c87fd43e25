"""Which of a fit's factors are worth reading, and whether they hold."""
