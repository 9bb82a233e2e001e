"""What only files of formats 1 and 2 need. Only loading imports this."""
