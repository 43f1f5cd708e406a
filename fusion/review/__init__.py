"""`fusion review`: a person goes through a flight's pictures, and their work is kept."""
