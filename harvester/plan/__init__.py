"""What is wanted, less what is held, cut into queries. Sends nothing."""
