"""What a receiver heard: blocks of pilots and data, their alphabets, and their checks."""
